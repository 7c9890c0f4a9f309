import dataclasses
import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import all_predictions, assert_identical, tables
from tests.completion.logs import shop
from tests.completion.trainers.blend.fits import BLENDS, SMALL, blend
from torchls import Auto, Blend, ImplicitALS, Popular, Ratings
from torchls.completion.trainers.blend.weighing import Weighing
from torchls.errors import DataError, DataWarning, InputError, StoredFileError, TorchlsError


def weights(model):
    return model.blend.settings["new"], model.blend.settings["repeats"]


def test_its_factors_are_those_of_implicit_als_on_all_events():
    shared = {each.name: getattr(SMALL, each.name) for each in dataclasses.fields(ImplicitALS)}
    plain = ImplicitALS(**shared).fit(shop().ratings())
    assert torch.equal(blend("timed").item_factors, plain.item_factors)


def test_future_false_is_as_if_there_were_no_times():
    model, timeless = blend("timeless"), SMALL.fit(shop().ratings(timed=False))
    assert model.blend.settings["validation"]["split"] == "random"
    np.testing.assert_allclose(all_predictions(model), all_predictions(timeless))


def test_the_unit_of_time_does_not_matter():
    model = SMALL.fit(shop()._replace(times=shop().times * 3600 + 10**9).ratings())
    np.testing.assert_allclose(all_predictions(model), all_predictions(blend("timed")))


def test_without_neighbors_it_has_no_links_between_items():
    model = dataclasses.replace(SMALL, neighbors=0).fit(shop().ratings())
    assert not [name for name in tables(model) if "neighbors" in name or "transitions" in name]
    assert len(model.recommend(0).items[0]) == 10


@pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning")
def test_given_validation_events_set_the_weights_and_nothing_else():
    train, valid = shop().ratings().split_by_time(0.2)
    model, own = SMALL.fit(train, valid), SMALL.fit(train)
    torch.testing.assert_close(tables(model), tables(own), rtol=0, atol=0)
    assert weights(model) != weights(own)
    assert len(model.interactions.rows().columns) == len(own.interactions.rows().columns)
    report = model.blend.settings["validation"]
    assert report["split"] == "file"
    assert report["new"]["ndcg"] == pytest.approx(model.evaluate(valid, 20)["ndcg"])
    served = model.evaluate(valid, 20, include_seen=True)
    assert report["repeats"]["ndcg"] == pytest.approx(served["ndcg"])


@pytest.mark.parametrize(
    "valid", [Ratings(["x"], ["y"]), Ratings([0, 1], [1, 2], [1, -1])], ids=str
)
def test_validation_events_that_teach_nothing_leave_usable_weights(valid):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = SMALL.fit(shop().ratings(), valid)
    best = np.array(model.recommend(range(120), 1).items)[:, 0]
    assert np.mean(best % 4 == np.arange(120) % 4) > 0.6


@pytest.mark.parametrize("name", BLENDS)
def test_a_warm_start_keeps_the_factors_and_leaves_its_model_alone(name):
    start, log = blend(name), shop()
    more = Ratings(np.r_[log.users, 500], np.r_[log.items, 77], times=np.r_[log.times, 10**6])
    warm = dataclasses.replace(BLENDS[name], epochs=1).fit(more, model=start)
    assert warm.history[0]["train_loss"] < start.history[0]["train_loss"]
    assert warm.recommend(500, 1, allowed=[77], include_seen=True).items == [[77]]
    assert_identical(start, blend(name))


def test_implicit_als_that_starts_from_a_blend_is_no_blend():
    model = ImplicitALS(rank=SMALL.rank, epochs=1).fit(shop().ratings(), model=blend("timed"))
    assert list(model.explain(0, 1).scorers) == ["factors"]


class Stop(Exception):
    pass


@pytest.mark.parametrize("name", BLENDS)
def test_a_stopped_fit_resumes_without_validating_again(name, tmp_path):
    path, log = tmp_path / "checkpoint", shop().ratings()
    scorers = ImplicitALS._fit

    def stopping(self, job):
        if job.checkpoint is None:
            return scorers(self, job)
        scorers(dataclasses.replace(self, epochs=1), job)
        raise Stop

    with mock.patch.object(ImplicitALS, "_fit", stopping), pytest.raises(Stop):
        BLENDS[name].fit(log, checkpoint=path)
    with mock.patch.object(Weighing, "add", side_effect=AssertionError):
        for _ in range(2):
            assert_identical(BLENDS[name].fit(log, checkpoint=path), blend(name))
    with pytest.raises(StoredFileError, match="alpha"):
        dataclasses.replace(BLENDS[name], alpha=1.5).fit(log, checkpoint=path)


@pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning")
def test_more_epochs_carry_a_fit_with_validation_events_further(tmp_path):
    parts = shop().ratings().split_by_time(0.2)
    dataclasses.replace(SMALL, epochs=1).fit(*parts, tmp_path / "checkpoint")
    resumed, whole = SMALL.fit(*parts, tmp_path / "checkpoint"), SMALL.fit(*parts)
    assert_identical(resumed, whole)


@pytest.mark.parametrize(
    "trainer", [SMALL, Auto(effort="quick", progress=False)], ids=["blend", "auto"]
)
def test_a_log_whose_only_weights_are_held_out_gives_a_model(trainer):
    users, items, times = shop()
    model = trainer.fit(
        Ratings(users, items, times=times, weights=1.0 * (times > times.max() - 700))
    )
    assert np.isfinite(all_predictions(model)).all()


def test_what_it_cannot_do_is_refused():
    with pytest.raises(DataError, match="every weight is 0"):
        SMALL.fit(Ratings([1, 2], [1, 2], weights=[0, 0]))
    for setting in [{"goal": "rating"}, {"future": "no"}, {"neighbors": -1}]:
        with pytest.raises(InputError, match=next(iter(setting))):
            Blend(**setting)
    with pytest.raises(TorchlsError, match="no times"):
        Blend(future=True).fit(shop().ratings(timed=False))


ODDITIES = {
    "none": lambda c, r: {},
    "one event": lambda c, r: {name: each[:1] for name, each in c.items()},
    "one user": lambda c, r: {"users": c["users"] * 0},
    "one item": lambda c, r: {"items": c["items"] * 0},
    "one time": lambda c, r: {"times": c["users"] * 0 + 5},
    "one event each": lambda c, r: {"users": np.arange(len(c["users"]))},
    "no item twice": lambda c, r: {"items": np.arange(len(c["users"]))},
    "only repeats": lambda c, r: {"items": c["users"]},
    "times far apart": lambda c, r: {"times": r.integers(-(10**9), 9 * 10**9, len(c["users"]))},
    "zeros": lambda c, r: {"values": c["users"] * 0.0},
    "dislikes": lambda c, r: {"values": -1.0 - c["users"]},
    "mixed values": lambda c, r: {"values": r.integers(-2, 3, len(c["users"])) * 1.0},
    "some weights of 0": lambda c, r: {"weights": r.integers(3, size=len(c["users"])) * 1.0},
    "huge values": lambda c, r: {"values": 10.0 ** r.integers(12, size=len(c["users"]))},
    "text ids": lambda c, r: {side: [f"é{n}" for n in c[side]] for side in ("users", "items")},
}
ON_ODD_LOGS = {
    "blend": Blend(rank=3, epochs=1),
    "next": Blend(rank=3, epochs=1, goal="next"),
    "auto": Auto(goal="ranking", effort="quick"),
    "popular": Popular(),
}


def odd_log(oddity, random, folder):
    count = random.choice([3, 12, 70, 300])
    columns = {"users": random.integers(25, size=count), "items": random.integers(9, size=count)}
    if random.random() < 0.6:
        columns["times"] = random.integers(40, size=count)
    columns |= ODDITIES[oddity](columns, random)
    log = Ratings(columns.pop("users"), columns.pop("items"), **columns)
    return torchls.data.prepare(log, folder / "log") if random.random() < 0.3 else log


@pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("seed", "case"), list(enumerate(itertools.product(ON_ODD_LOGS, ODDITIES))), ids=str
)
def test_an_odd_log_gives_a_finite_model(seed, case, tmp_path):
    random, (method, oddity) = np.random.default_rng(seed), case
    dtype = torch.float64 if seed % 2 else torch.float32
    trainer = dataclasses.replace(ON_ODD_LOGS[method], dtype=dtype, progress=False, device="cpu")
    log = odd_log(oddity, random, tmp_path)
    trainer.fit(log).save(tmp_path / "model")
    model, user, item = torchls.load(tmp_path / "model"), log.user_ids[0], log.item_ids[0]
    assert np.isfinite(all_predictions(model)).all()
    model.fold_in(Ratings(["new"], [item]))
    for include_seen in (False, True):
        for top in (
            model.recommend(user, include_seen=include_seen),
            model.recommend([user, "new", "nobody"], include_seen=include_seen),
            model.recommend_for([[item, item], []], include_seen=include_seen),
        ):
            assert all(scores.isfinite().all() for scores in top.scores)
        assert np.isfinite(model.explain(user, item, include_seen=include_seen).score)
