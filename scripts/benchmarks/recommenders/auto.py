"""The accuracy, time and peak memory of Auto on clicks, beside ImplicitALS(rank=256).

Give the training and test files of Gowalla, or citeulike-a's users.dat, whose test pairs are
numpy.random.RandomState(0).rand(pairs) < 0.2. One file of another kind is split at random.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import torch

import torchls


def read_citeulike(path: Path) -> tuple[torchls.Ratings, torchls.Ratings]:
    """Each line is a count and then a user's items."""
    lists = [np.array(line.split()[1:], dtype=np.int64) for line in path.read_text().splitlines()]
    users, items = np.arange(len(lists)).repeat(list(map(len, lists))), np.concatenate(lists)
    held = np.random.RandomState(0).rand(len(users)) < 0.2
    return torchls.Ratings(users[~held], items[~held]), torchls.Ratings(users[held], items[held])


def read(args: argparse.Namespace) -> tuple[torchls.Ratings, torchls.Ratings]:
    if args.train.name == "users.dat":
        return read_citeulike(args.train)
    train = torchls.read_ratings(args.train)
    return train.split(0.2) if args.test is None else (train, torchls.read_ratings(args.test))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path, nargs="?")
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--no-plain", action="store_true", help="leave out ImplicitALS(rank=256)")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    train, test = read(args)
    print(train, flush=True)
    trainers = [torchls.Auto(goal="ranking", effort=args.effort), torchls.ImplicitALS(rank=256)]
    for trainer in trainers[: 1 if args.no_plain else 2]:
        start = time.perf_counter()
        model = trainer.fit(train)
        took = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        figures = model.evaluate(test, 20)
        print(
            f"{trainer}: Recall@20 {figures['recall']:.4f}, NDCG@20 {figures['ndcg']:.4f}, "
            f"{took:.0f} s, peak so far {peak:.1f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
