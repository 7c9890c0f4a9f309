"""The accuracy, time and peak memory of Auto on lists. Test events never reach a fit.

TRAIN TEST       Gowalla's two files. The time is also given in default fits of implicit.
users.dat        Likewise citeulike-a, whose test pairs are RandomState(0).rand(pairs) < 0.2.
                 One file of another kind is split at random.
--future LOG     NDCG@20 on the events after the 0.9 quantile of the times, beside the rule of
                 thumb. LOG is MovieTweetings' ratings.dat or MovieLens' u.data, where each rating
                 is a visit, or Online Retail's folder of daily CSV files.
--next LISTS     NDCG@10 of each user's last item, in a file like Amazon Beauty's Beauty.txt.
--synthetic N    Only time and memory, on N clicks with times, of the Netflix Prize's shape.
"""

import argparse
import resource
import statistics
import time
from pathlib import Path

import numpy as np
import torch

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import seconds

NETFLIX_USERS, NETFLIX_ITEMS, NETFLIX_RATINGS = 480_189, 17_770, 100_480_507
RECENT_SHARE = 0.05  # of the training events, for the rule of thumb


def read_lists(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Users and items. Each line is a user or a count, and then that user's items."""
    lists = [np.array(line.split()[1:], dtype=np.int64) for line in path.read_text().splitlines()]
    return np.arange(len(lists)).repeat(list(map(len, lists))), np.concatenate(lists)


def read_split(args: argparse.Namespace) -> tuple[torchls.Ratings, torchls.Ratings]:
    if args.train.name == "users.dat":
        users, items = read_lists(args.train)
        held = np.random.RandomState(0).rand(len(users)) < 0.2
        train, test = (torchls.Ratings(users[part], items[part]) for part in (~held, held))
        return train, test
    train = torchls.read_ratings(args.train)
    return train.split(0.2) if args.test is None else (train, torchls.read_ratings(args.test))


def read_log(path: Path):
    """A frame of user, item and time. Of a shop, the sales that name a customer."""
    import pandas as pd

    if not path.is_dir():
        log = torchls.read_ratings(path, repeats="keep")
        columns = {"user": log.user_rows, "item": log.item_rows, "time": log.times}
        return pd.DataFrame({name: column.numpy() for name, column in columns.items()})
    log = pd.concat(
        pd.read_csv(day, dtype={"StockCode": str}) for day in sorted(path.glob("*.csv"))
    )
    log = log[log.CustomerID.notna() & (log.Quantity > 0)].reset_index()
    times = log.InvoiceDate.to_numpy().astype("datetime64[s]").astype(np.int64)
    return pd.DataFrame({"user": log.CustomerID.astype(int), "item": log.StockCode, "time": times})


def as_ratings(log) -> torchls.Ratings:
    return torchls.Ratings(log.user.to_numpy(), log.item.to_numpy(), times=log.time.to_numpy())


def peak() -> float:
    """GB of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def fit(trainer, train: torchls.Ratings) -> tuple[torchls.Recommender, float]:
    print(train, flush=True)
    start = time.perf_counter()
    model = trainer.fit(train)
    took = time.perf_counter() - start
    print(f"{trainer}: {took:.1f} s, peak so far {peak():.1f} GB", flush=True)
    return model, took


def implicit_seconds(train: torchls.Ratings, args: argparse.Namespace) -> float:
    """The median of its default fits, on one BLAS thread as it advises."""
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    matrix = workload.as_csr(train)

    def default_fit() -> None:
        AlternatingLeastSquares(num_threads=args.threads).fit(matrix, show_progress=False)

    with threadpool_limits(1, "blas"):
        return statistics.median(seconds(default_fit) for _ in range(args.rounds))


def random_split(args: argparse.Namespace) -> None:
    train, test = read_split(args)
    trainers = [torchls.Auto(goal="ranking", effort=args.effort), torchls.ImplicitALS(rank=256)]
    times = []
    for trainer in trainers[: 1 if args.no_plain else 2]:
        model, took = fit(trainer, train)
        found = model.evaluate(test, 20)
        print(f"  Recall@20 {found['recall']:.4f}, NDCG@20 {found['ndcg']:.4f}", flush=True)
        times.append(took)
    peer = implicit_seconds(train, args)
    print(f"implicit's default fit: {peer:.2f} s; Auto took {times[0] / peer:.1f} of them")


def rule_of_thumb(past, users: list, repeats: bool, k: int) -> dict:
    """The items with the most users lately. With repeats, the user's most bought come first."""
    recent = past[past.time >= past.time.quantile(1 - RECENT_SHARE)]
    ever, lately = (part.groupby("item").user.nunique() for part in (past, recent))
    trend = lately.add(ever / (ever.max() + 1), fill_value=0)  # all time breaks ties
    trending = trend.sort_values(ascending=False, kind="stable").index.tolist()
    places, lists = {item: place for place, item in enumerate(trending)}, {}
    for user, items in past[past.user.isin(users)].groupby("user").item:
        counts = items.value_counts().to_dict()
        own = [item for *_, item in sorted((-n, places[item], item) for item, n in counts.items())]
        new = [item for item in trending[: k + len(counts)] if item not in counts]
        lists[user] = (own + new if repeats else new)[:k]
    return lists


def last_tenth(args: argparse.Namespace) -> None:
    """Over the users with events on both sides. As new items, earlier ones do not count."""
    log = read_log(args.future)
    is_past = log.time <= log.time.quantile(0.9)
    past, future = log[is_past], log[~is_past]
    future = future[future.user.isin(past.user)]
    pairs = [part.set_index(["user", "item"]).index for part in (future, past)]
    is_repeat = pairs[0].isin(pairs[1])
    model, _ = fit(torchls.Auto(effort=args.effort), as_ratings(past))
    cases = [("new items", future[~is_repeat], False), ("with repeats", future, True)]
    for name, test, repeats in cases[: 2 if is_repeat.any() else 1]:
        users, test = test.user.unique().tolist(), as_ratings(test)
        ours = torchls.evaluate_lists(model.recommend(users, 20, include_seen=repeats), test, k=20)
        rule = torchls.evaluate_lists(rule_of_thumb(past, users, repeats, 20), test, k=20)
        print(
            f"  {name}, {len(users):,} users: NDCG@20 {ours['ndcg']:.4f} "
            f"({ours['ndcg_low']:.4f} to {ours['ndcg_high']:.4f}), the rule {rule['ndcg']:.4f}"
        )


def next_item(args: argparse.Namespace) -> None:
    """Auto gets all but each user's last item, and itself validates on the one before."""
    users, items = read_lists(args.next)
    is_last = np.diff(users, append=-1) != 0
    train = torchls.Ratings(users[~is_last], items[~is_last])
    model, _ = fit(torchls.Auto(goal="next", effort=args.effort), train)
    found = model.evaluate(torchls.Ratings(users[is_last], items[is_last]), 10)
    print(f"  next item: NDCG@10 {found['ndcg']:.4f}, hit rate@10 {found['hit_rate']:.4f}")


def synthetic(args: argparse.Namespace) -> None:
    users = max(round(args.synthetic * NETFLIX_USERS / NETFLIX_RATINGS), 1)
    clicks = torchls.data.synthetic_ratings(users, NETFLIX_ITEMS, args.synthetic)
    clicks = workload.timed_clicks(clicks)
    print(f"peak while making the clicks: {peak():.1f} GB", flush=True)
    fit(torchls.Auto(effort=args.effort), clicks)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("train", type=Path, nargs="?")
    parser.add_argument("test", type=Path, nargs="?")
    source.add_argument("--future", type=Path, metavar="LOG")
    source.add_argument("--next", type=Path, metavar="LISTS")
    source.add_argument("--synthetic", type=int, metavar="N")
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3, help="of implicit's fit")
    parser.add_argument("--no-plain", action="store_true", help="leave out ImplicitALS(rank=256)")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    cases = {"train": random_split, "future": last_tenth, "next": next_item, "synthetic": synthetic}
    next(case for name, case in cases.items() if getattr(args, name) is not None)(args)


if __name__ == "__main__":
    main()
