"""Trains a factorization model in a plain PyTorch loop, on a GPU where there is one.

    python scripts/train_own_loop.py [RATINGS] [--optimizer Adagrad] [--sparse] [--from-als]

Without a file it makes up some ratings. Copy it, and change the loss or the model as you like.
"""

import argparse

import torch
from torch import Tensor

import torchls
from torchls.data import RatingsLoader, synthetic_ratings


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ratings", nargs="?", help="a file that read_ratings can read")
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--batch-size", type=int, default=4096)
    parser.add_argument("--optimizer", default="Adagrad", help="a class of torch.optim")
    parser.add_argument("--learning-rate", type=float, default=0.1)
    parser.add_argument("--sparse", action="store_true", help="for SGD, Adagrad or SparseAdam")
    parser.add_argument("--from-als", action="store_true", help="start from an ALS fit")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", help="save the model here")
    return parser.parse_args()


def penalty(factors: Tensor, rows: Tensor, counts: Tensor, sparse: bool) -> Tensor:
    """The penalty of ALS on the factors, shared out among each row's ratings."""
    squares = torch.nn.functional.embedding(rows, factors, sparse=sparse).square().sum(dim=1)
    return squares @ (torchls.ALS.reg / counts[rows] + 0.02)


def main() -> None:
    args = parse_arguments()
    if args.ratings is None:
        ratings = synthetic_ratings(2000, 500, 100_000)
    else:
        ratings = torchls.read_ratings(args.ratings)
    train, test = ratings.split(0.1)

    if args.from_als:
        model = torchls.ALS(rank=args.rank, device=args.device).fit(train)
    else:
        model = torchls.MatrixFactorization.from_ratings(train, args.rank, device=args.device)
    model.sparse = args.sparse
    optimizer = getattr(torch.optim, args.optimizer)(model.parameters(), lr=args.learning_rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs)
    loader = RatingsLoader(train, args.batch_size, device=args.device)
    user_counts = train.user_rows.bincount().to(args.device)
    item_counts = train.item_rows.bincount().to(args.device)

    print(f"start: test RMSE {model.evaluate(test)['rmse']:.4f}")
    for epoch in range(1, args.epochs + 1):
        for users, items, values in loader:
            loss = ((model(users, items) - values) / model.scale).square().sum()
            loss = loss + penalty(model.user_factors, users, user_counts, args.sparse)
            loss = loss + penalty(model.item_factors, items, item_counts, args.sparse)
            optimizer.zero_grad()
            (loss / args.batch_size).backward()
            optimizer.step()
        schedule.step()
        print(f"epoch {epoch}: test RMSE {model.evaluate(test)['rmse']:.4f}")
    if args.out is not None:
        model.save(args.out)


if __name__ == "__main__":
    main()
