"""Write synthetic ratings in the Netflix Prize's text format, by default at the Prize's size.

scripts/benchmark netflix_files FOLDER [--users N --items N --ratings N]
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torchls.data import Ratings, synthetic_ratings

FIRST_DAY, LAST_DAY = 10_906, 13_148  # 1999-11-11 and 2005-12-31, in days since 1970
PLAIN_CSV = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")


def write_netflix_files(
    ratings: Ratings, folder: Path, *, parts: int = 4, probe_fraction: float = 0.014, seed: int = 0
) -> list[Path]:
    """Write `combined_data_*.txt`, whose paths are returned, and a random `probe.txt`.

    The ids written are row numbers plus 1, the values are whole stars, and the dates are random.
    """
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(seed)
    offsets, users, values = (tensor.numpy() for tensor in ratings.table.grouped("item")[:3])
    paths = [folder / f"combined_data_{part + 1}.txt" for part in range(parts)]
    shares = np.array_split(np.arange(ratings.num_items), parts)
    with (folder / "probe.txt").open("wb") as probe:
        for path, items in zip(paths, shares, strict=True):
            with path.open("wb") as file:
                for item in items:
                    span = slice(offsets[item], offsets[item + 1])
                    ids = users[span] + 1
                    days = random.integers(FIRST_DAY, LAST_DAY, len(ids), np.int32, endpoint=True)
                    dates = pa.array(days, pa.date32())
                    file.write(movie_lines(item + 1, ids, values[span].astype(np.int8), dates))
                    if len(probed := ids[random.random(len(ids)) < probe_fraction]):
                        probe.write(movie_lines(item + 1, probed))
    return paths


def movie_lines(movie: int, *columns: np.ndarray | pa.Array) -> bytes:
    sink = pa.BufferOutputStream()
    sink.write(b"%d:\n" % movie)
    pyarrow.csv.write_csv(pa.table(list(columns), names=[""] * len(columns)), sink, PLAIN_CSV)
    return sink.getvalue().to_pybytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--users", type=int, default=480_189)
    parser.add_argument("--items", type=int, default=17_770)
    parser.add_argument("--ratings", type=int, default=100_480_507)
    args = parser.parse_args()
    ratings = synthetic_ratings(args.users, args.items, args.ratings)
    write_netflix_files(ratings, args.folder)
    print(f"wrote {ratings} to {args.folder}")


if __name__ == "__main__":
    main()
