"""Top 10 unseen items for every user, against implicit's `recommend` on the same factors."""

import argparse

import numpy as np
import scipy.sparse
import torch
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits
from timing import race, report

import torchls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=72_000)
    parser.add_argument("--items", type=int, default=10_700)
    parser.add_argument("--ratings", type=int, default=10_000_000)
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    ratings = torchls.data.synthetic_ratings(args.users, args.items, args.ratings)
    model = torchls.ALS(rank=args.rank, epochs=2, biases=False, device="cpu").fit(ratings)
    pairs = ratings.user_rows.numpy(), ratings.item_rows.numpy()
    seen = scipy.sparse.csr_matrix((ratings.values.numpy(), pairs), (args.users, args.items))
    with threadpool_limits(1, "blas"):  # or its constructor warns
        peer = AlternatingLeastSquares(factors=args.rank, num_threads=args.threads)
    peer.user_factors = model.user_factors.detach().numpy()
    peer.item_factors = model.item_factors.detach().numpy()
    users = np.arange(args.users)
    lists = {}

    def ours() -> None:
        lists["torchls"] = model.recommend(users, k=10).items

    def theirs(blas_threads: int) -> None:
        with threadpool_limits(blas_threads, "blas"):
            lists["implicit"] = peer.recommend(users, seen, N=10)[0]

    # implicit advises one BLAS thread. It is also timed with all of them, and the better counts.
    rivals = {"torchls": ours, "one": lambda: theirs(1), "all": lambda: theirs(args.threads)}
    times = race(rivals, args.rounds)
    report("top 10 for all users", times["torchls"], "implicit", min(times["one"], times["all"]))
    same = sum(set(a) == set(b) for a, b in zip(lists["torchls"], lists["implicit"], strict=True))
    print(f"the same ten items for {same:,} of {args.users:,} users")


if __name__ == "__main__":
    main()
