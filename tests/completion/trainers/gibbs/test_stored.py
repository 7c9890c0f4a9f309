"""Files of format 2 with everything on. Never write them again: they stand for users' files."""

import json
import shutil
from pathlib import Path

import pytest

import torchls
from tests.completion.catalogue import DAY, EVERYTHING
from torchls._core.storage import read_tensors, write_tensors
from torchls.errors import StoredFileError

FIXTURES = Path(__file__).parent / "fixtures"
CELLS = [(user, item) for user in range(7) for item in range(6) if (user + 2 * item) % 5]
FILMS = {
    "id": range(7),
    "year": [1990, 1995, None, 2001, 1984, 1990, 2010],
    "genres": ["a|b", "b"] * 3 + ["a"],
}


def fit(epochs, checkpoint, **settings):
    values, times = zip(
        *((1 + user * item % 5, item % 3 * DAY) for user, item in CELLS), strict=True
    )
    ratings = torchls.Ratings(
        *zip(*CELLS, strict=True), values, times, [1 + each[0] for each in CELLS]
    )
    trainer = torchls.Gibbs(rank=2, epochs=epochs, **EVERYTHING, **{"device": "cpu"} | settings)
    return trainer.fit(
        ratings,
        None,
        checkpoint,
        item_features=FILMS,
        user_features=(range(7), [[n, n % 2] for n in range(7)]),
    )


def answers(model):
    model.add_items({"id": [9], "year": [2000], "genres": ["b|c"]})
    model.fold_in(torchls.Ratings([8, 8], [1, 2], [5.0, 1.0], weights=[1, 9]))
    asked = [0, 1, 8, 3, 77], [1, 6, 9, 77, 2], [DAY, 0, 0, 2 * DAY, 9 * DAY]
    return [*model.predict(*asked).tolist(), *model.predict_std(*asked).tolist()]


def test_the_model_answers_as_it_did():
    then = json.loads((FIXTURES / "answers.json").read_text())
    assert answers(torchls.load(FIXTURES / "model-2.safetensors")) == pytest.approx(then, abs=1e-4)


def test_the_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "gibbs-2.checkpoint", tmp_path)
    stored = read_tensors(path, "checkpoint", 2)[1]["history"]
    assert fit(4, path).history[:2] == stored and len(stored) == 2


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("item_features.to_guesses", lambda x: x[1:]),
        ("user_features.centers", lambda x: x[:, 1:]),
        ("time_effects.0.keys", lambda x: x.flip(0)),
        ("time_effects.1.effects", lambda x: x[1:]),
        ("spread.user_histories", lambda x: x[1:]),
        ("spread.item_noise", lambda x: x - 9),
    ],
)
def test_inconsistent_parts_are_refused(name, change, tmp_path):
    tensors, info, version = read_tensors(FIXTURES / "model-2.safetensors", "model", 2)
    write_tensors(
        tmp_path / "model", "model", version, tensors | {name: change(tensors[name])}, info
    )
    with pytest.raises(StoredFileError, match="consistent"):
        torchls.load(tmp_path / "model")
