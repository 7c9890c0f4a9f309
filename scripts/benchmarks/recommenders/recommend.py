"""Top 10 unseen items against implicit's `recommend`, on the same factors: for one known user, for
one basket, and for all users.

With --blend, the model is a Blend of clicks with times. implicit then gets factors of the blend's
total rank: the width of all its dense terms. The blend's links and trend come on top of that.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import ThreadpoolController

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report, seconds, take_turns

ALPHA, REG = 2.0, 10.0
POOLS = ThreadpoolController()


def main() -> None:
    parser = workload.parser(__doc__, users=72_000, items=10_700, ratings=10_000_000, rank=64)
    parser.add_argument("--requests", type=int, default=500, help="in each round")
    parser.add_argument("--only", choices=["requests", "all"])
    parser.add_argument("--blend", action="store_true", help="time a Blend with factors of --rank")
    args = parser.parse_args()
    ratings, _ = workload.set_up(args)
    if args.blend:
        ratings = workload.timed_clicks(ratings)
        model = torchls.Blend(rank=args.rank, epochs=1, device="cpu").fit(ratings)
        # Without the last column, which holds the trend as a bias.
        users = model.user_vectors(model.user_ids, factors_only=True)[:, :-1]
        items, vectors = model.item_vectors()
        padded = vectors.new_zeros(model.num_items, users.shape[1])
        padded[model.item_ids.rows(items)] = vectors[:, :-1]
        factors = users.contiguous(), padded
        print(f"a blend of total rank {users.shape[1]}", flush=True)
    else:
        # With these settings both libraries solve the same problem for a basket.
        same_problem = {"confidence": "linear", "alpha": ALPHA, "reg": REG, "reg_per_rating": 0}
        trainer = torchls.ImplicitALS(rank=args.rank, epochs=1, device="cpu", **same_problem)
        model = trainer.fit(ratings)
        factors = model.user_factors.detach(), model.item_factors.detach()
    with POOLS.limit(limits=1, user_api="blas"):  # or its constructor warns
        peer = AlternatingLeastSquares(factors[0].shape[1], REG, num_threads=args.threads)
    peer.user_factors, peer.item_factors = (table.numpy() for table in factors)
    seen = workload.as_csr(ratings)
    if args.only != "all":
        single_requests(model, peer, seen, args)
    if args.only != "requests":
        users = np.arange(ratings.num_users)
        ours = partial(model.recommend, np.array(model.user_ids.tolist()))
        theirs = partial(peer.recommend, users, seen)
        compare("top 10 for all users", [ours], [theirs], args)


def single_requests(
    model: torchls.Recommender,
    peer: AlternatingLeastSquares,
    seen: scipy.sparse.csr_matrix,
    args: argparse.Namespace,
) -> None:
    """implicit is handed each user's sparse row ready made; torchls starts from raw ids."""
    active = np.flatnonzero(np.diff(seen.indptr))
    users = np.random.default_rng(0).choice(active, args.requests).tolist()
    rows = [seen[user] for user in users]
    ours = [partial(model.recommend, model.user_ids[user]) for user in users]
    theirs = [partial(peer.recommend, *asked) for asked in zip(users, rows, strict=True)]
    compare("one known user", ours, theirs, args)

    ours = [
        partial(model.recommend_for, [model.item_ids[row.indices]], [row.data.tolist()])
        for row in rows
    ]
    for row in rows:
        row.data = 1 + ALPHA * row.data
    theirs = [partial(peer.recommend, 0, row, recalculate_user=True) for row in rows]
    compare(
        f"one basket of {statistics.median(row.nnz for row in rows):g} items", ours, theirs, args
    )


def compare(
    what: str, ours: Sequence[Callable], theirs: Sequence[Callable], args: argparse.Namespace
) -> None:
    """implicit advises one BLAS thread. It is also timed with all, and the better counts."""
    last = {}

    def median_seconds(name: str, calls: Sequence[Callable], blas_threads: int) -> float:
        time.sleep(0.15)  # until the last rival's threads have stopped spinning
        with POOLS.limit(limits=blas_threads, user_api="blas"):
            times = [seconds(call) for call in calls[:-1]]
            times.append(seconds(lambda: last.update({name: calls[-1]()})))
        return statistics.median(times)

    rivals = {"torchls": (ours, args.threads), "one": (theirs, 1), "all": (theirs, args.threads)}
    turns = {name: partial(median_seconds, name, *rival) for name, rival in rivals.items()}
    times = take_turns(turns, args.rounds)
    report(what, times["torchls"], "implicit", min(times["one"], times["all"]))
    if args.blend:  # whose lists differ from those of its dense terms
        return
    pairs = zip(last["torchls"].items, np.atleast_2d(last["one"][0]), strict=True)
    same = [set(a) == set(b) for a, b in pairs]
    print(f"  the last call gave the same ten items in {sum(same):,} of {len(same):,} lists")


if __name__ == "__main__":
    main()
