import pytest
import torch

from torchls import Blend, Popular, load


def assert_same_answers(model, expected):
    for include_seen in (False, True):
        found, wanted = (
            each.recommend(model.user_ids, include_seen=include_seen) for each in (model, expected)
        )
        assert found.items == wanted.items
        torch.testing.assert_close(found.scores, wanted.scores)


@pytest.mark.parametrize(
    ("flags", "trainer"),
    [
        ("--method blend --rank 3", Blend(rank=3)),
        ("--method blend --rank 3 --goal next", Blend(rank=3, goal="next")),
        ("--method blend --rank 3 --no-future", Blend(rank=3, future=False)),
        ("--method blend --rank 3 --split random", Blend(rank=3, future=False)),
        ("--method popular", Popular()),
        ("--method popular --half-life 0.05", Popular(half_life=0.05)),
        ("--half-life 0.05", Popular(half_life=0.05)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_flags_train_what_the_trainer_does(torchls, log, flags, trainer):
    outcome = torchls(f"train log.csv {flags} --refit --out model")
    assert outcome.status == 0, outcome.err
    assert_same_answers(load("model"), trainer.fit(log))


@pytest.mark.parametrize("given", ["", "--goal next", "--split random"])
def test_the_flags_that_auto_prints_train_the_saved_model(torchls, log, given):
    status, out, _ = torchls(f"train log.csv --effort quick {given} --out model")
    assert status == 0 and "events are repeats" in out
    assert load("model").recipe.goal == ("next" if "next" in given else "ranking")
    flags = out.partition("As flags: ")[2].splitlines()[0]
    assert "--method blend" in flags
    assert torchls(f"train log.csv {flags} --holdout 0 --out again").status == 0
    assert_same_answers(load("again"), load("model"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("log.csv --method popular --half-life 7", "share of the log's events"),
        ("all.csv --method popular --half-life 0.1", "no times"),
        ("log.csv --method blend --half-life 0.1", "which is for popular"),
        ("log.csv --method blend --goal rating", "goal"),
    ],
)
def test_settings_that_do_not_fit_are_refused(torchls, log, command, message):
    outcome = torchls(f"train {command}")
    assert outcome.status in (1, 2) and message in outcome.err and "Traceback" not in outcome.err
