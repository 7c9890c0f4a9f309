"""The synthetic ratings that the trainers' benchmarks share, and their options."""

import argparse
import statistics
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import torchls

_YEAR = 365 * 24 * 3600


def parser(description: str, users: int, items: int, ratings: int, rank: int):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--users", type=int, default=users)
    parser.add_argument("--items", type=int, default=items)
    parser.add_argument("--ratings", type=int, default=ratings, help="5%% more are held out")
    parser.add_argument("--rank", type=int, default=rank)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="keep the ratings in KEEP.train and KEEP.test")
    return parser


def set_up(args: argparse.Namespace) -> tuple[torchls.Ratings, torchls.Ratings]:
    """Set the threads, and return (train, test)."""
    torch.set_num_threads(args.threads)
    paths = [Path(f"{args.keep}.{part}") for part in ("train", "test")] if args.keep else []
    if paths and all(path.exists() for path in paths):
        train, test = map(torchls.read_ratings, paths)
    else:
        count = args.ratings * 21 // 20
        train, test = torchls.data.synthetic_ratings(args.users, args.items, count).split(1 / 21)
        for part, path in zip((train, test), paths, strict=False):
            torchls.data.prepare(part, path)
    print(f"{train}, rank {args.rank}, {args.threads} threads", flush=True)
    return train, test


def timed_clicks(ratings: torchls.Ratings) -> torchls.Ratings:
    """The same pairs without values, at random seconds of six years. Only their cost is real."""
    times = np.random.default_rng(0).integers(30 * _YEAR, 36 * _YEAR, len(ratings), np.int32)
    return torchls.Ratings(ratings.user_rows, ratings.item_rows, times=times)


def as_csr(ratings: torchls.Ratings) -> scipy.sparse.csr_matrix:
    pairs = ratings.user_rows.numpy(), ratings.item_rows.numpy()
    shape = ratings.num_users, ratings.num_items
    return scipy.sparse.csr_matrix((ratings.values.numpy(), pairs), shape)


def epoch_seconds(model: torchls.MatrixFactorization) -> float:
    return statistics.median(epoch["seconds"] for epoch in model.history)
