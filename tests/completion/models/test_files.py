import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.completion.kinds import LOG
from tests.completion.untrained import named_ratings, random_model
from torchls import ALS, SGD, Blend, Gibbs, ImplicitALS, MatrixFactorization, Popular, Ratings, load
from torchls._core.storage import read_tensors, write_tensors
from torchls.errors import InputError, NonFiniteError, StoredFileError

FIXTURES = Path(__file__).parents[1] / "fixtures"
RATINGS = named_ratings()
NEWCOMER = Ratings(["new"] * 3, RATINGS.item_ids[:3], [5, 1, 4])

MODELS = {
    "als": lambda: ALS(rank=3, epochs=2, reg=(1, 2), device="cpu").fit(*RATINGS.split()),
    "sgd": lambda: SGD(rank=3, epochs=2, biases=False, device="cpu").fit(RATINGS),
    "gibbs": lambda: Gibbs(rank=3, epochs=4, device="cpu").fit(RATINGS),
    "implicit": lambda: ImplicitALS(rank=3, epochs=2, device="cpu").fit(RATINGS),
    "blend": lambda: Blend(rank=3, epochs=2, goal="next", device="cpu").fit(LOG),
    "popular": lambda: Popular(half_life=0.1, device="cpu").fit(LOG),
    "float64": lambda: random_model(RATINGS, sparse=True),
    "no ratings": lambda: MatrixFactorization(5, 200, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_behaves_as_the_saved_one(tmp_path, name):
    saved = MODELS[name]()
    saved.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (loaded.history, repr(loaded)) == (saved.history, repr(saved))
    assert all(parameter.requires_grad for parameter in loaded.parameters())
    for model in (saved, loaded):
        model.fold_in(NEWCOMER)
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    users = [*saved.user_ids, "nobody"]
    assert loaded.recommend(users).items == saved.recommend(users).items
    if name == "gibbs":
        assert torch.equal(loaded.predict_std(users, 100), saved.predict_std(users, 100))


@pytest.mark.parametrize("ids", [["007", "7", "", "é\n"], [-(2**63), 2**63 - 1, 0, 1]])
def test_ids_come_back_as_they_were(tmp_path, ids):
    random_model(Ratings(ids, ids, [1, 2, 3, 4])).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.user_ids.tolist() == loaded.item_ids.tolist() == sorted(ids)


def test_a_model_without_usable_values_does_not_replace_a_file(tmp_path):
    model = random_model(RATINGS)
    model.save(tmp_path / "model")
    model.item_factors.data[0, 0] = torch.inf
    with pytest.raises(NonFiniteError, match="item_factors"):
        model.save(tmp_path / "model")
    with pytest.raises(InputError, match="meta"):
        model.to("meta").save(tmp_path / "model")
    assert load(tmp_path / "model").item_factors.isfinite().all()


def with_entry(position, value):
    def change(tensor):
        tensor.view(-1)[position] = value
        return tensor

    return change


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("seen.columns", with_entry(0, 10**6)),
        ("seen.columns", with_entry(0, -1)),
        ("seen.columns", lambda columns: columns[1:]),
        ("seen.columns", torch.Tensor.float),
        ("seen.offsets", with_entry(0, 1)),
        ("seen.offsets", with_entry(2, 2**62)),
        ("seen.offsets", lambda offsets: offsets[:0]),
        ("user_factors", with_entry(0, torch.nan)),
        ("user_factors", torch.Tensor.flatten),
        ("user_factors", torch.Tensor.double),
        ("item_factors", lambda factors: factors[:, 1:]),
        ("item_biases", lambda biases: biases[1:]),
        ("item_ids.integers", lambda ids: ids[1:]),
        ("item_ids.integers", torch.zeros_like),
        ("user_ids.offsets", lambda offsets: offsets[1:]),
        ("scale", torch.zeros_like),
        ("low", with_entry(0, torch.nan)),
        ("spread.user_variances", lambda variances: variances[1:]),
        ("spread.noise_variance", torch.neg),
        ("objective", lambda fields: fields | {"reg": -1}),
        ("objective", lambda fields: fields | {"unheard_of": 1}),
        ("history", lambda history: 3),
    ],
)
def test_a_file_with_a_right_checksum_and_wrong_contents_is_refused(tmp_path, name, change):
    tensors, info, version = read_tensors(FIXTURES / "model-1-gibbs.safetensors", "model", 1)
    holder = info if name in info else tensors
    holder[name] = change(holder[name])
    write_tensors(tmp_path / "model", "model", version, tensors, info)
    with pytest.raises(StoredFileError, match="consistent"):
        load(tmp_path / "model")


def test_a_file_that_lacks_any_part_is_refused(tmp_path):
    tensors, info, version = read_tensors(FIXTURES / "model-1-gibbs.safetensors", "model", 1)
    for name in [*tensors, *info]:
        rest = [{key: part[key] for key in part if key != name} for part in (tensors, info)]
        write_tensors(tmp_path / "model", "model", version, *rest)
        with pytest.raises(StoredFileError):
            load(tmp_path / "model")


@pytest.mark.parametrize("method", ["als", "gibbs"])
def test_format_1_always_loads(method):
    """The fixtures stand for users' files. Never write them again: add others for a new format."""
    model = load(FIXTURES / f"model-1-{method}.safetensors")
    then = json.loads((FIXTURES / "model-1-answers.json").read_text())[method]
    pairs = then["users"], then["items"]
    assert model.predict(*pairs).tolist() == pytest.approx(then["predict"], abs=1e-5)
    assert model.recommend(then["users"], k=3).items == then["recommend"]
    if method == "gibbs":
        assert model.predict_std(*pairs).tolist() == pytest.approx(then["predict_std"], abs=1e-5)


def test_format_3_always_loads():
    """In it ann has had tea twice, and bob was folded in with jam alone."""
    model = load(FIXTURES / "model-3.safetensors")
    scores = model.predict("ann", ["tea", "jam", "oat", "rye"])
    assert scores.tolist() == pytest.approx([1.4678, 1.2447, 0.8704, 0.6852], abs=1e-4)
    assert model.recommend(["ann", "bob"]).items == [["oat", "rye"], ["rye"]]
    events = model.interactions.events_of("user", np.arange(2)).sorted_by("user").columns
    assert model.item_ids[events["item_rows"]] == ["tea", "jam", "tea", "tea", "oat", "jam"]
    assert events["times"].tolist() == [10, 20, 30, 10, 40, 60]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("next", [{4: 1.2315, 13: 0.4275}, {4: 12.0034, 9: 11.8568}, {2: 1.1973, 5: 1.1706}]),
        ("timeless", [{4: 1.0281, 13: 0.3131}, {9: 7.2956, 6: 7.2445}, {2: 0.9297, 0: 0.9101}]),
    ],
)
def test_a_stored_blend_always_gives_the_same_lists(name, expected):
    """Between them, the two files have every scorer."""
    model = load(FIXTURES / f"model-3-blend-{name}.safetensors")
    assert isinstance(model.recipe, Blend)
    lists = [model.recommend(1, 2, include_seen=each) for each in (False, True)]
    for top, scores in zip([*lists, model.recommend_for([[3, 1, 4]], k=2)], expected, strict=True):
        assert top.items == [list(scores)]
        assert top.scores[0].tolist() == pytest.approx(list(scores.values()), abs=2e-4)
