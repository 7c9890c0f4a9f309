"""Histories, row noise and time effects."""

import copy
import datetime
import functools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.catalogue import DAY, EVERYTHING, START, catalogue
from tests.completion.fits import assert_identical, pairs, tables
from torchls.completion.trainers.gibbs.cells import Cells
from torchls.completion.trainers.gibbs.histories import histories_of
from torchls.completion.trainers.gibbs.row_noise import RowNoise
from torchls.data.internal import select_rows
from torchls.errors import DataError, DataWarning, InputError, StoredFileError


def fit(train=None, *arguments, **settings):
    data = catalogue()
    trainer = torchls.Gibbs(**{"rank": 4, "epochs": 5, "device": "cpu"} | EVERYTHING | settings)
    features = {"user_features": data.users, "item_features": data.items}
    return trainer.fit(train or data.train, *arguments, **features)


@functools.cache
def with_only(*names):
    settings = dict.fromkeys(names, True)
    return torchls.Gibbs(rank=4, epochs=50, device="cpu", **settings).fit(catalogue().train)


def answers(model):
    test = catalogue().test
    asked = *pairs(test), test.times
    return (
        model.predict(*asked),
        model.predict_std(*asked),
        model.recommend_for([{1: 5, 2: 1}]).scores,
    )


def test_cells_are_drawn_from_the_dense_posterior():
    copies, like = 20_000, torch.zeros((), dtype=torch.float64)
    times, residuals = torch.tensor([0, 5, DAY, 4 * DAY]), like.new_tensor([1.0, 0.5, -1.0, 2.0])
    precisions = like.new_tensor([30.0, 10, 50, 20])
    cells = Cells(
        "user",
        torch.arange(copies).repeat_interleave(4),
        times.repeat(copies),
        0,
        [3 * DAY, DAY],
        like,
    )
    given = precisions.repeat(copies), (precisions * residuals).repeat(copies)
    biases = cells.draw(
        *given, like.new_full([copies], 0.3), 0.1, 1, torch.Generator().manual_seed(0)
    )
    draws = cells.of_ratings(biases).view(copies, 4)

    prior = (
        0.1
        + 0.02 * sum((times // span)[:, None] == times // span for span in (3 * DAY, DAY)).double()
    )
    gain = prior @ (prior + (1 / precisions).diag()).inverse()
    torch.testing.assert_close(draws.mean(0), 0.3 + gain @ (residuals - 0.3), rtol=0, atol=0.005)
    torch.testing.assert_close(draws.T.cov(), prior - gain @ prior, rtol=0, atol=0.001)


def test_time_effects_are_found_and_used_by_evaluate():
    model, test = with_only("time_effects"), catalogue().test
    assert model.evaluate(test)["rmse"] < 0.9 * with_only().evaluate(test)["rmse"]
    errors = model.predict(*pairs(test), times=test.times) - test.values
    assert model.evaluate(test)["rmse"] == pytest.approx(float(errors.square().mean().sqrt()))
    spread = model.posterior.drift_variance.sqrt() * model.scale
    assert spread == pytest.approx(0.5, rel=0.15)


def test_a_time_without_ratings_adds_nothing_but_doubt():
    model, items = with_only("time_effects"), [1, 2, 3]
    for time in (-(2**40), START - 40 * DAY, datetime.date(2099, 1, 1), 2**36):
        assert torch.equal(model.predict(0, items, time), model.predict(0, items))
    with pytest.warns(DataWarning, match="smaller unit"):
        model.predict(0, items, 1000 * START)
    assert not torch.equal(model.predict(0, items, START + 5), model.predict(0, items))
    assert (model.predict_std(0, items, START + 5) < model.predict_std(0, items)).all()


@pytest.mark.parametrize("times", [[7, 7, 7], [-(10**10), 0, 10**10], [1, 2, 3]])
def test_any_times_will_do(times):
    ratings = torchls.Ratings([0, 0, 1], [0, 1, 1], [1.0, 2.0, 4.0], times)
    model = torchls.Gibbs(rank=2, epochs=5, **EVERYTHING).fit(ratings)
    assert model.predict_std(*pairs(ratings), times).isfinite().all()


def test_row_noise_tells_the_careless_users_from_the_careful():
    model, data = with_only("row_noise", "time_effects"), catalogue()
    assert model.evaluate(data.test)["rmse"] < with_only("time_effects").evaluate(data.test)["rmse"]
    asked = *pairs(data.test), data.test.times
    scores = (model.predict(*asked) - data.test.values).abs() / model.predict_std(*asked)
    careless = torch.from_numpy(data.noise[asked[0]] > 0.5)
    assert 0.9 < (scores[careless] < 1.96).float().mean() < 0.98
    assert (
        model.predict_std(*asked)[~careless].mean()
        < 0.7 * model.predict_std(*asked)[careless].mean()
    )


@pytest.mark.parametrize(("shape", "low", "high"), [(4, 3, 5.5), (1e9, 100, 1000)])
def test_the_spread_of_the_rows_noise_is_inferred(shape, low, high):
    random, noise = np.random.default_rng(0), RowNoise(torch.full([1500], 30))
    errors = torch.from_numpy(random.chisquare(30, 1500) / random.gamma(shape, 1 / shape, 1500))
    for _ in range(200):
        noise.draw(errors * noise.precisions, 1.0, 1.0, random)
    assert low < noise.state()["shape"] < high


def test_histories_have_the_kernel_of_the_marks_where_no_direction_is_dropped():
    ratings = torchls.data.synthetic_ratings(40, 25, 300)
    marks = torch.zeros(40, 25, dtype=torch.float64)
    marks[ratings.user_rows, ratings.item_rows] = 1
    scaled = marks / marks.sum(1, keepdim=True).sqrt() / marks.sum(0).clamp(min=1) ** 0.25
    features, directions = histories_of(ratings, 0, torch.float64)["user"]
    torch.testing.assert_close(
        features @ features.T, scaled @ scaled.T * 40 / scaled.square().sum()
    )
    torch.testing.assert_close(marks @ directions / marks.sum(1, keepdim=True).sqrt(), features)


def test_histories_tell_a_taste_from_what_was_rated():
    random, users = np.random.default_rng(0), np.repeat(np.arange(600), 8)
    fans, is_telling = users % 2, np.arange(len(users)) % 8 < 6
    # Six ratings of either kind's own items say nothing by their values. Two are of divisive items.
    items = np.where(
        is_telling,
        10 * fans + random.integers(10, size=len(users)),
        20 + random.integers(10, size=len(users)),
    )
    values = np.where(is_telling, 3, 3 + (2 * fans - 1) * (2 * (items % 2) - 1)) + random.normal(
        0, 0.5, len(users)
    )
    ratings = torchls.Ratings(users, items, values)
    gaps = []
    for histories in (False, True):
        model = torchls.Gibbs(rank=2, epochs=60, histories=histories).fit(ratings)
        model.fold_in(torchls.Ratings([-1] * 6, range(10, 16), [3.0] * 6))
        gaps.append(float(model.predict(-1, 21) - model.predict(-1, 20)))
    assert abs(gaps[0]) < 0.7 < 1.4 < gaps[1] < 2.4


def test_a_visitor_is_served_as_if_folded_in():
    model = fit()
    visitor = model.recommend_for([{1: 5.0, 2: 1.0, 7: 4.0}], k=5)
    member = model.fold_in(torchls.Ratings([999] * 3, [1, 2, 7], [5.0, 1.0, 4.0])).recommend(
        999, k=5
    )
    assert visitor.items == member.items
    torch.testing.assert_close(visitor.scores, member.scores)
    assert model.predict_std(999, 3) < model.predict_std(1000, 3)


def test_a_refreshed_user_loses_the_effects_that_the_bias_has_taken_in():
    model, train = copy.deepcopy(with_only("time_effects")), catalogue().train
    model.fold_in(select_rows(train, train.user_rows.numpy() == 0))
    changes = [
        model.predict(user, "new", START + user * DAY) - model.predict(user, "new")
        for user in (0, 1)
    ]
    assert changes[0] == 0 != changes[1]


def test_files_copies_and_casts_keep_everything(tmp_path):
    model = fit()
    model.save(tmp_path / "model")
    torch.save(model, tmp_path / "pickle")
    for twin in (
        torchls.load(tmp_path / "model"),
        torch.load(tmp_path / "pickle", weights_only=False),
    ):
        torch.testing.assert_close(answers(twin), answers(model), rtol=0, atol=0)
    double = copy.deepcopy(model).double()
    tensors = tables(double).values()
    assert {each.dtype for each in tensors if each.is_floating_point()} == {torch.float64}
    torch.testing.assert_close(
        answers(double), answers(model), rtol=0, atol=1e-4, check_dtype=False
    )


def test_a_checkpoint_resumes_bit_for_bit_and_knows_its_times(tmp_path):
    train, valid, path = *catalogue()[:2], tmp_path / "checkpoint"
    fit(train, valid, path, epochs=2)
    resumed, whole = fit(train, valid, path), fit(train, valid)
    assert_identical(resumed, whole)
    torch.testing.assert_close(answers(resumed), answers(whole), rtol=0, atol=0)
    with pytest.raises(StoredFileError, match="the times"):
        fit(torchls.Ratings(*pairs(train), train.values, train.times + 1), valid, path)


def test_threads_backends_and_streaming_change_nothing(threads, tmp_path):
    threads(1)
    expected = answers(fit(dtype=torch.float64))
    threads(3)
    torch.testing.assert_close(answers(fit(dtype=torch.float64)), expected, rtol=0, atol=0)
    threads(1)
    prepared = torchls.data.prepare(catalogue().train, tmp_path / "train")
    for settings in ({"backend": "torch"}, {"memory_budget": "20kB"}):
        torch.testing.assert_close(
            answers(fit(prepared, dtype=torch.float64, **settings)), expected
        )


def test_bad_settings_and_ratings_without_times_are_refused():
    with pytest.raises(InputError, match="histories"):
        torchls.Gibbs(histories="no")
    with pytest.raises(DataError, match="times"):
        torchls.Gibbs(time_effects=True).fit(torchls.Ratings([1], [1], [1.0]))
