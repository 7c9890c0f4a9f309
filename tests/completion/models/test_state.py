"""A model's state is torch's own, and a file holds it whole or is not written."""

import copy
import dataclasses
import io

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torchls
from tests.completion import kinds
from tests.completion.fits import pairs, tables
from tests.devices.recommenders import MODELS, NEWCOMERS, TRAIN, TRAINERS, answers, fit
from torchls import MatrixFactorization, Ratings
from torchls.errors import DataWarning, InputError


def assert_same_model(model, expected):
    torch.testing.assert_close(answers(model), answers(expected))
    later = [copy.deepcopy(each).fold_in(NEWCOMERS, append=True) for each in (model, expected)]
    torch.testing.assert_close(*map(answers, later))


def another(name):
    """Of the same sizes, but with other ids, ratings and hyperparameters."""
    trainer = TRAINERS[name]
    if not hasattr(trainer, "rank"):
        trainer = type(trainer)()
    else:
        is_implicit = isinstance(trainer, torchls.ImplicitALS)
        trainer = torchls.ImplicitALS(neighbors=9) if is_implicit else torchls.Gibbs()
        trainer = dataclasses.replace(trainer, rank=3, epochs=1)
    users, items = pairs(TRAIN)
    ratings = Ratings([f"u{user}" for user in users], items[::-1], TRAIN.values)
    return dataclasses.replace(trainer, dtype=torch.float64, device="cpu").fit(ratings)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("assign", [False, True])
def test_a_state_dict_makes_another_model_answer_alike(name, assign):
    model, other = fit(name, "cpu"), another(name)
    other.recommend("u0")
    torch.save(nn.Sequential(model).state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    nn.Sequential(other).load_state_dict(state, assign=assign)
    assert_same_model(other, model)
    assert other.recommend(0).items == model.recommend(0).items


@pytest.mark.parametrize("name", [name for name in MODELS if "extras" in name])
def test_a_new_model_takes_a_state_dict_and_shares_no_memory_with_it(name):
    model = fit(name, "cpu")
    fresh = MatrixFactorization(8, 7, 3, biases=model.user_biases is not None).double()
    state = safetensors.torch.load(safetensors.torch.save(model.state_dict()))
    fresh.load_state_dict(state)
    for tensor in state.values():
        tensor.zero_()
    assert_same_model(fresh, model)


def test_the_history_is_in_the_state_dict_and_is_no_buffer():
    model, expected = (kinds.trained("implicit with neighbors") for _ in range(2))
    extras = {key: each for key, each in model.state_dict().items() if key not in tables(model)}
    assert len(extras["interactions/ratings/item_rows"]) == len(kinds.RATINGS)
    assert "neighbors.strengths" in dict(model.named_buffers())
    for tensor in extras.values():  # as a hand-written moving average does
        tensor.copy_(tensor * 0.5)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


@pytest.mark.parametrize("name", [name for name in MODELS if "extras" in name])
@pytest.mark.parametrize(
    "change",
    [
        lambda t: (t + t) / 2,
        torch.Tensor.half,
        lambda t: t.bfloat16() if t.is_floating_point() else t,
    ],
    ids=["averaged", "all in 16 bits", "floats in 16 bits"],
)
def test_a_state_dict_that_was_computed_on_gives_its_factors_and_a_warning(name, change):
    model, expected = fit(name, "cpu"), fit(name, "cpu")
    state = {key: change(each.clone()) for key, each in model.state_dict().items()}
    model.item_factors.data.zero_()
    with pytest.warns(DataWarning, match="cast or averaged"):
        model.load_state_dict(state)
    for key, tensor in tables(expected).items():
        if "." not in key:
            tensor.copy_(state[key])
    assert_same_model(model, expected)


def test_torch_takes_the_state_dict_for_that_of_any_module():
    from torch.distributed.checkpoint.state_dict import get_model_state_dict

    model, rows = fit("implicit with extras", "cpu"), (torch.tensor([0]), torch.tensor([1]))
    state, hooked = model.state_dict(), []
    assert torch.func.functional_call(model, state, rows) == model(*rows)
    assert get_model_state_dict(model).keys() == state.keys()
    model.register_state_dict_post_hook(lambda module, own, *_: hooked.extend(own))
    assert list(model.state_dict()) == hooked


def test_part_of_a_state_dict_loads_only_on_request_and_leaves_the_rest():
    source, model = kinds.trained("als"), MatrixFactorization(5, 40, 5).double()
    state = source.state_dict()
    with pytest.raises(RuntimeError, match="size mismatch for user_factors"):
        model.load_state_dict(state)
    model.load_state_dict(
        {k: v for k, v in state.items() if not k.startswith("user")}, strict=False
    )
    assert torch.equal(model.item_factors, source.item_factors)
    assert model.user_ids.tolist() == [*range(5)] and len(model.recommend(0, 40).items[0]) == 40
    del state["interactions/ratings/values"]
    with pytest.warns(DataWarning, match="incomplete"):
        source.load_state_dict(state)


@pytest.mark.parametrize("key", ["interactions/ratings/item_rows", "neighbors.columns"])
def test_a_state_dict_that_points_out_of_range_is_refused(key):
    model = kinds.trained("knn")
    state = copy.deepcopy(model.state_dict())
    state[key][0] = 10**6
    with pytest.raises(RuntimeError, match="not that of a consistent model"):
        model.load_state_dict(state)
    kinds.assert_same_lists(model.recommend("u0"), kinds.trained("knn").recommend("u0"))


@pytest.mark.parametrize("name", MODELS)
def test_a_shallow_copy_does_not_grow_with_its_original(name):
    model = fit(name, "cpu")
    twin = copy.copy(model)
    model.fold_in(NEWCOMERS)
    assert_same_model(twin, fit(name, "cpu"))


CHANGES = {
    "weight norm": lambda m: parametrizations.weight_norm(m, "item_factors"),
    "a parameter": lambda m: setattr(m, "temperature", nn.Parameter(torch.ones(()).double())),
    "a layer": lambda m: setattr(m, "head", nn.Linear(2, 2).double()),
    "another dtype": lambda m: setattr(m.item_factors, "data", m.item_factors.data.float()),
    "another shape": lambda m: setattr(m.item_factors, "data", m.item_factors.data[1:]),
    "a negative scale": lambda m: m.scale.neg_(),
    "a history of numbers": lambda m: m.history.append(0.5),
    "another recipe": lambda m: setattr(m, "recipe", torchls.Auto()),
    "fewer users": lambda m: setattr(m, "user_ids", torchls.data.Ids([1])),
    "fewer items": lambda m: setattr(m, "item_ids", torchls.data.Ids([1])),
}


@pytest.mark.parametrize(
    ("kind", "change"),
    [*(("als", change) for change in CHANGES), ("knn", "a parameter"), ("knn", "fewer users")],
)
def test_save_refuses_what_load_would_and_keeps_the_older_file(kind, change, tmp_path):
    model, path = kinds.trained(kind), tmp_path / "model"
    model.save(path)
    before = path.read_bytes()
    CHANGES[change](model)
    with pytest.raises(InputError, match="not saved"):
        model.save(path)
    assert path.read_bytes() == before


def test_the_terms_of_several_scorers_add_up(tmp_path):
    parts = [kinds.trained(kind) for kind in ("implicit with neighbors", "knn", "ease")]
    model = kinds.trained("implicit with neighbors")
    model.more_neighbors, model.ease = parts[1].neighbors, parts[2].ease
    model.save(tmp_path / "model")
    model, items = torchls.load(tmp_path / "model"), list(range(100, 140))
    expected = sum(part.predict("u1", items) for part in parts)
    torch.testing.assert_close(model.predict("u1", items), expected)
    for users in (["u1"], ["u1"] * 20):
        top = model.recommend(users, 5, include_seen=True)
        torch.testing.assert_close(top.scores[0], expected.topk(5).values)
    assert model.explain("u1", 130, k=99).baseline == pytest.approx(0, abs=1e-9)
