"""A Gibbs sweep against myFM's, on the same biased factorization. Set-up counts for neither."""

import itertools
import statistics
import time

import myfm
import numpy as np
import scipy.sparse

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report, take_turns


def myfm_sweep(train: torchls.Ratings, rank: int) -> float:
    users, items = train.user_rows.numpy(), train.item_rows.numpy()
    one_hot = scipy.sparse.identity(train.num_users + train.num_items, format="csr")
    stamps = []

    def stamp(*_: object) -> tuple[bool, None]:
        stamps.append(time.perf_counter())
        return False, None

    myfm.MyFMRegressor(rank=rank).fit(
        one_hot[users] + one_hot[train.num_users + items],
        train.values.numpy().astype(np.float64),
        n_iter=4,
        n_kept_samples=1,
        group_shapes=[train.num_users, train.num_items],
        callback=stamp,
    )
    return statistics.median(after - before for before, after in itertools.pairwise(stamps))


def main() -> None:
    args = workload.parser(__doc__, users=6040, items=3706, ratings=10**6, rank=32).parse_args()
    train, _ = workload.set_up(args)

    def ours(backend: str, epochs: int) -> float:
        trainer = torchls.Gibbs(rank=args.rank, epochs=epochs, backend=backend, device="cpu")
        return workload.epoch_seconds(trainer.fit(train))

    rivals = {
        "native": lambda: ours("native", 20),
        "torch": lambda: ours("torch", 3),
        "myFM": lambda: myfm_sweep(train, args.rank),
    }
    times = take_turns(rivals, args.rounds)
    for backend in ("native", "torch"):
        report(f"sweep, {backend} backend", times[backend], "myFM", times["myFM"])


if __name__ == "__main__":
    main()
