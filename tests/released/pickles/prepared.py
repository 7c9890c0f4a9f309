from contextlib import chdir
from pathlib import Path

import torchls

FIXTURES = Path(__file__).parents[2] / "data" / "fixtures"


def prepared():
    """The pickle holds the file's path, which must not depend on where the project lies."""
    ratings = torchls.read_ratings(FIXTURES / "format-1.ratings")
    ratings.table.file.path = Path("format-1.ratings")
    return ratings


def use(ratings):
    with chdir(FIXTURES):
        columns = [ratings.user_rows, ratings.item_rows, ratings.values, ratings.times]
        return [*columns, ratings.user_ids.rows(["ann"]), ratings.split_last()[1].values]


CASES = {"prepared ratings": (prepared, use)}
