"""A Gibbs sweep against myFM's: plain, and with everything on. Set-up counts for neither.

With everything on, both have histories, the same made-up features and the same times. myFM takes
them as relation blocks, with a user's days and an item's periods as one-hot columns. It has no row
noise, and no spans of time but those.
"""

import time

import myfm
import numpy as np
from scipy.sparse import csr_matrix, diags, hstack, identity

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report, take_turns
from torchls.data.internal import Encoding, read_features

DAY, PERIODS = 86_400, 12


def with_times(train: torchls.Ratings) -> torchls.Ratings:
    """As in MovieLens: a few sittings for each user, and a few ratings to a second."""
    random, users = np.random.default_rng(0), train.user_rows.numpy()
    sittings = random.integers(1000 * DAY, size=(train.num_users, 8))
    seconds = 20 * (random.random(len(train)) * np.bincount(users)[users] / 4).astype(int)
    times = 10**9 + sittings[users, random.geometric(0.6, len(train)) % 8] + seconds
    return torchls.Ratings(users, train.item_rows, train.values, times)


def made_up_features(train: torchls.Ratings) -> dict[str, dict[str, object]]:
    random, users, items = np.random.default_rng(0), train.num_users, train.num_items
    return {
        "user_features": {
            "id": train.user_ids.tolist(),
            "age": random.integers(10, 80, users),
            "job": [f"job{n}" for n in random.integers(21, size=users)],
        },
        "item_features": {
            "id": train.item_ids.tolist(),
            "year": random.integers(1920, 2000, items),
            "genres": [f"g{a}|g{b}" for a, b in random.integers(18, size=(items, 2))],
        },
    }


def one_hot(keys: np.ndarray) -> csr_matrix:
    distinct, places = np.unique(keys, return_inverse=True)
    return identity(len(distinct), format="csr")[places]


def myfm_sweep(train: torchls.Ratings, rank: int, features: dict | None = None) -> float:
    users, items = train.user_rows.numpy().astype(int), train.item_rows.numpy().astype(int)
    main, blocks, widths = [one_hot(users), one_hot(items)], [], []
    if features is not None:
        days = train.times.numpy() // DAY - int(train.times.min()) // DAY
        periods = days * PERIODS // (days.max() + 1)
        main = [one_hot(users * (days.max() + 1) + days), one_hot(items * PERIODS + periods)]
        marks = csr_matrix((np.ones(len(train)), (users, items)))
        for rows, own, table in zip(
            (users, items), (marks, marks.T), features.values(), strict=True
        ):
            read = read_features("features", table)
            parts = [
                identity(own.shape[0]),
                diags(own.sum(axis=1).A1 ** -0.5) @ own,
                csr_matrix(Encoding.learned(read).encode(read).dense.double().numpy()),
            ]
            blocks.append(myfm.RelationBlock(rows, hstack(parts, "csr")))
            widths += [part.shape[1] for part in parts]
    stamps = []

    def stamp(*_: object) -> tuple[bool, None]:
        stamps.append(time.perf_counter())
        return False, None

    myfm.MyFMRegressor(rank=rank).fit(
        hstack(main, "csr"),
        train.values.numpy().astype(np.float64),
        X_rel=blocks,
        n_iter=2,
        n_kept_samples=1,
        group_shapes=[part.shape[1] for part in main] + widths,
        callback=stamp,
    )
    return stamps[1] - stamps[0]


def main() -> None:
    parser = workload.parser(__doc__, users=6040, items=3706, ratings=10**6, rank=32)
    parser.add_argument("--auto", action="store_true", help="time Auto instead, with the times")
    parser.add_argument("--backend", default="native", choices=["native", "torch"])
    args = parser.parse_args()
    train, test = workload.set_up(args)
    train = with_times(train)
    features = made_up_features(train)
    if args.auto:
        start = time.perf_counter()
        model = torchls.Auto(device="cpu").fit(train)
        print(f"Auto: {time.perf_counter() - start:.1f} s, RMSE {model.evaluate(test)['rmse']:.4f}")
        return

    def ours(given: dict | None = None) -> float:
        richer = dict.fromkeys(["histories", "row_noise", "time_effects"], given is not None)
        trainer = torchls.Gibbs(
            rank=args.rank, epochs=10, backend=args.backend, device="cpu", **richer
        )
        return workload.epoch_seconds(trainer.fit(train, **given or {}))

    rivals = {
        "plain": lambda: ours(),
        "rich": lambda: ours(features),
        "myFM": lambda: myfm_sweep(train, args.rank),
        "rich myFM": lambda: myfm_sweep(train, args.rank, features),
    }
    times = take_turns(rivals, args.rounds)
    report("plain sweep", times["plain"], "myFM", times["myFM"])
    report("sweep with everything on", times["rich"], "myFM", times["rich myFM"])
    print(f"everything on takes {times['rich'] / times['plain']:.2f} times as long as plain")


if __name__ == "__main__":
    main()
