"""Top 10 unseen items for every user, against implicit's `recommend` on the same factors."""

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import race, report


def main() -> None:
    parser = workload.parser(__doc__, users=72_000, items=10_700, ratings=10_000_000, rank=64)
    args = parser.parse_args()
    ratings, _ = workload.set_up(args)
    model = torchls.ALS(rank=args.rank, epochs=2, biases=False, device="cpu").fit(ratings)
    seen = workload.as_csr(ratings)
    with threadpool_limits(1, "blas"):  # or its constructor warns
        peer = AlternatingLeastSquares(factors=args.rank, num_threads=args.threads)
    peer.user_factors = model.user_factors.detach().numpy()
    peer.item_factors = model.item_factors.detach().numpy()
    users = np.arange(ratings.num_users)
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
    print(f"the same ten items for {same:,} of {len(users):,} users")


if __name__ == "__main__":
    main()
