"""Logs whose pairs repeat: read from a file, prepared, and in a checkpoint."""

import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import torchls


@contextmanager
def scratch_file(contents=None):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        if contents is not None:
            path.write_bytes(contents)
        yield path


def clicks():
    lines = ["user,item,time", *(f"{n % 7},{n * n % 11},{1_700_000_000 + n}" for n in range(90))]
    with scratch_file("\n".join(lines).encode()) as path, warnings.catch_warnings(action="ignore"):
        return torchls.read_ratings(path)


def use(ratings):
    parts = [ratings, *ratings.split(0.3), *next(ratings.folds(3))]
    return [[part.user_rows, part.item_rows, part.values, part.times] for part in parts]


def prepared():
    with scratch_file() as path:
        torchls.data.prepare(clicks(), path)
        return path.read_bytes()


def use_prepared(contents):
    with scratch_file(contents) as path:
        ratings = torchls.read_ratings(path)
        return [use(ratings), torchls.ItemKNN().fit(ratings).recommend(3).scores]


def fit(epochs, path):
    return torchls.ImplicitALS(rank=2, epochs=epochs).fit(clicks().split(0.2)[0], checkpoint=path)


def checkpoint():
    with scratch_file() as path:
        fit(2, path)
        return path.read_bytes()


def resume(contents):
    with scratch_file(contents) as path:
        return fit(3, path).predict(3, [0, 1, 4])


CASES = {
    "clicks with repeats": (clicks, use),
    "prepared file": (prepared, use_prepared),
    "checkpoint of a random split": (checkpoint, resume),
}
