"""Times one epoch of a user's own loop on RatingsLoader, and on a DataLoader of a TensorDataset.

    scripts/benchmark own_loop

Only the loader differs. The time includes shuffling, forward, backward and the optimizer's step.
"""

import argparse
from functools import partial

import torch
from torch.utils.data import DataLoader, TensorDataset

import torchls
from scripts.benchmarks.timing import race, report
from torchls.data import Ratings, RatingsLoader, synthetic_ratings


def train_epoch(ratings: Ratings, rank: int, loader: DataLoader) -> None:
    model = torchls.MatrixFactorization.from_ratings(ratings, rank)
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    for users, items, values in loader:
        loss = torch.nn.functional.mse_loss(model(users, items), values)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def drain(loader: DataLoader) -> None:
    for _ in loader:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--users", type=int, default=6000)
    parser.add_argument("--items", type=int, default=3700)
    parser.add_argument("--ratings", type=int, default=1_000_000)
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1024, 4096, 16384])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    ratings = synthetic_ratings(options.users, options.items, options.ratings)
    dataset = TensorDataset(ratings.user_rows.long(), ratings.item_rows.long(), ratings.values)
    train = partial(train_epoch, ratings, options.rank)
    train(RatingsLoader(ratings))  # the first optimizer of a program imports much of torch
    print(f"{len(ratings):,} ratings, rank {options.rank}, {torch.get_num_threads()} threads")

    for size in options.batch_sizes:
        ours, theirs = RatingsLoader(ratings, size), DataLoader(dataset, size, shuffle=True)
        rivals = {
            "ours": partial(train, ours),
            "theirs": partial(train, theirs),
            "loading": partial(drain, ours),
        }
        times = race(rivals, options.rounds)
        report(f"own loop, batches of {size}", times["ours"], "TensorDataset", times["theirs"])
        print(f"  of which RatingsLoader takes {times['loading']:.3g} s")


if __name__ == "__main__":
    main()
