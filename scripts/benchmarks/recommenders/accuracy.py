"""The NDCG of ImplicitALS's defaults against implicit's, on MovieLens 100K and MovieTweetings."""

import argparse
from pathlib import Path

import numpy as np
import torch
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import torchls
from scripts.benchmarks import workload
from torchls import Ratings


def pairs(ratings: Ratings, chosen: object = slice(None)) -> tuple[list, list]:
    return ratings.user_ids[ratings.user_rows[chosen]], ratings.item_ids[ratings.item_rows[chosen]]


def implicit(train: Ratings, test: Ratings, liked: float) -> None:
    """Both models' lists are judged by the same code, on the ratings of `liked` and up."""
    train, test = (Ratings(*pairs(part, part.values >= liked)) for part in (train, test))
    model = torchls.ImplicitALS(device="cpu").fit(train)
    with threadpool_limits(1, "blas"):
        peer = AlternatingLeastSquares(random_state=0)
        peer.fit(workload.as_csr(train), show_progress=False)
    theirs = torchls.ImplicitALS(rank=peer.factors, epochs=1, device="cpu").fit(train)
    theirs.user_factors.data = torch.from_numpy(peer.user_factors)
    theirs.item_factors.data = torch.from_numpy(peer.item_factors)
    ndcg = [judged.evaluate(test, k=10)["ndcg"] for judged in (model, theirs)]
    print(f"  ImplicitALS: NDCG@10 {ndcg[0]:.4f}, implicit's defaults {ndcg[1]:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("movielens", type=Path, help="the folder with u1.base and u1.test")
    parser.add_argument("movietweetings", type=Path, help="ratings.dat of the 100K snapshot")
    args = parser.parse_args()

    print("MovieLens 100K, u1")
    split = [torchls.read_ratings(args.movielens / name) for name in ("u1.base", "u1.test")]
    implicit(*split, liked=4)

    print("MovieTweetings")
    ratings = torchls.read_ratings(args.movietweetings)
    held_out = torch.from_numpy(np.random.RandomState(0).rand(len(ratings)) < 0.1)
    split = ratings.hold_out(pairs(ratings, held_out))
    implicit(*split, liked=8)


if __name__ == "__main__":
    main()
