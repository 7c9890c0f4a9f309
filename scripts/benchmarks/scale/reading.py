"""Reading speed against pandas.read_csv plus factorize, and the time and memory of one read.

scripts/benchmark reading write FOLDER    # CSV files of 1M and 10M rows
scripts/benchmark reading race FILE...
scripts/benchmark reading measure PATH    # any format; run it once per path
"""

import argparse
import resource
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from scripts.benchmarks.timing import race, report, seconds
from torchls.data import read_ratings, synthetic_ratings

SHAPES = {"1m": (6_000, 3_700, 1_000_000), "10m": (72_000, 10_700, 10_000_000)}


def write_files(folder: Path) -> None:
    """As MovieLens has them (in order of user), and shuffled with ids that are text."""
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    for size, shape in SHAPES.items():
        ratings = synthetic_ratings(*shape)
        columns = {
            "userId": ratings.user_rows.numpy() + 1,
            "movieId": ratings.item_rows.numpy() + 1,
            "rating": ratings.values.numpy() - random.integers(2, size=len(ratings)) / 2,
            "timestamp": random.integers(800_000_000, 1_700_000_000, len(ratings)),
        }
        table = pa.table(columns)
        write_csv(table, folder / f"numbers-{size}.csv")
        for position, name in enumerate(["userId", "movieId"]):
            text = pc.utf8_lpad(pc.utf8_lpad(table[name].cast(pa.string()), 9, "0"), 10, "B")
            table = table.set_column(position, name, text)
        write_csv(table.take(random.permutation(len(table))), folder / f"text-{size}.csv")


def write_csv(table: pa.Table, path: Path) -> None:
    with path.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(table, file, options)


def read_with_pandas(path: Path) -> None:
    import pandas

    frame = pandas.read_csv(path)
    pandas.factorize(frame["userId"])
    pandas.factorize(frame["movieId"])


def race_pandas(path: Path, rounds: int) -> None:
    rivals = {"ours": partial(read_ratings, path), "pandas": partial(read_with_pandas, path)}
    times = race(rivals, rounds)
    report(path.name, times["ours"], "pandas", times["pandas"])


def measure(path: Path) -> None:
    before = peak_gigabytes()
    taken = seconds(lambda: print(read_ratings(path)))
    print(f"{path.name}: {taken:.3g} s, peak {peak_gigabytes():.2f} GB ({before:.2f} GB before)")


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["write", "race", "measure"])
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    actions = {
        "write": write_files,
        "race": partial(race_pandas, rounds=args.rounds),
        "measure": measure,
    }
    for path in args.paths:
        actions[args.action](path)


if __name__ == "__main__":
    main()
