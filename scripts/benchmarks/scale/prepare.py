"""`torchls prepare` on shuffled text, within a memory budget and in memory.

If FILE does not exist, synthetic ratings with times and without repeated pairs are written there
first: 2.7 GB for 100M. The prepared files go beside it, and are deleted.
"""

import argparse
import filecmp
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from scripts.benchmarks.scale.netflix import measure

USERS, ITEMS = 480_189, 17_770
PLAIN_CSV = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")


def write_shuffled(path: Path, count: int, text_ids: bool) -> None:
    """In each round some users, in random order, rate the next item of a random sequence."""
    random = np.random.default_rng(0)
    activity, starts = random.lognormal(-3.5, 1, USERS), random.integers(ITEMS, size=USERS)
    sequence = random.permutation(ITEMS)
    with path.open("wb") as file:
        file.write(b"user,item,rating,timestamp\n")
        for step in range(ITEMS):
            users = random.permutation(np.flatnonzero(random.random(USERS) < activity))[:count]
            ids = [pa.array(users * 5), pa.array(sequence[(starts[users] + step) % ITEMS])]
            if text_ids:
                ids = [pc.utf8_lpad(each.cast(pa.string()), 10, "B") for each in ids]
            rest = random.integers([[1], [9 * 10**8]], [[6], [17 * 10**8]], (2, len(users)))
            pyarrow.csv.write_csv(pa.table([*ids, *rest], names=[""] * 4), file, PLAIN_CSV)
            if (count := count - len(users)) == 0:
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--ratings", type=int, default=100_000_000)
    parser.add_argument("--text-ids", action="store_true")
    parser.add_argument("--budget", default="1GB")
    parser.add_argument("--ways", nargs="*", default=["budget", "memory", "holdout"])
    args = parser.parse_args()
    if not args.file.exists():
        write_shuffled(args.file, args.ratings, args.text_ids)
    budget = ["--memory-budget", args.budget]
    flags = {"budget": budget, "memory": [], "holdout": [*budget, "--holdout", 0.1]}
    with tempfile.TemporaryDirectory(dir=args.file.parent) as folder:
        for way in args.ways:
            command = ["-m", "torchls", "prepare", args.file, "--out", Path(folder, way)]
            measure(way, *command, *flags[way])
        if {"budget", "memory"} <= set(args.ways):
            print("same bytes:", filecmp.cmp(Path(folder, "budget"), Path(folder, "memory"), False))


if __name__ == "__main__":
    main()
