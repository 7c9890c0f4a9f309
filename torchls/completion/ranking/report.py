"""The results of `evaluate` as text."""

from collections.abc import Mapping

Metrics = Mapping[str, float]

# By their names in the results, and in the order shown.
ERROR_LABELS = {"rmse": "RMSE", "mae": "MAE"}
LIST_LABELS = {
    "precision": "precision",
    "recall": "recall",
    "ndcg": "NDCG",
    "map": "MAP",
    "hit_rate": "hit rate",
    "mrr": "MRR",
}
SPLIT_LABELS = {
    "random": "split at random",
    "time": "split by time",
    "last": "each user's last",
    "probe": "the probe file's pairs",
    "file": "a file of their own",
}
_BASELINE_LABELS = {
    "mean_": "training mean",
    "popularity_": "popularity",
    "recent_popularity_": "recent popularity",
    "most_bought_": "your own most bought",
}
_FEWEST_REPEATS = 0.01  # as a share of the relevant pairs


def shares(found: Metrics) -> dict[str, float]:
    """Of the test: from `unknown_users`, of `unknown_items` and, for lists, the `repeats`."""
    unknown = {name: found[name] / found["count"] for name in ("unknown_users", "unknown_items")}
    return unknown | ({"repeats": found["seen"] / found["relevant"]} if "seen" in found else {})


def users_repeat(found: Metrics) -> bool:
    """Whether enough of the test is repeats that lists with `include_seen` are worth a look."""
    return shares(found).get("repeats", 0) >= _FEWEST_REPEATS


def contenders(found: Metrics, metric: str) -> dict[str, str]:
    """The model and the baselines that have this metric: their keys' prefixes, and their labels."""
    labels = {"": "model", **_BASELINE_LABELS}
    return {prefix: label for prefix, label in labels.items() if prefix + metric in found}


def report_lines(
    found: Metrics, k: int, with_repeats: Metrics | None = None, source: str | None = None
) -> list[str]:
    """What the test holds, and the model's metrics beside any baselines'.

    Args:
        found: A result of `evaluate`.
        k: The length of its lists.
        with_repeats: Another for the same test, with `include_seen`.
        source: Where the test came from, such as "split by time".
    """
    share = shares(found)
    lines = [
        f"Accuracy on {found['count']:,} ratings{f' ({source})' if source else ''}: "
        f"{share['unknown_users']:.1%} are from users and {share['unknown_items']:.1%} of items "
        "that the model never saw.",
        *(
            f"  {label:<4}  {found[name]:.4f}"
            for name, label in ERROR_LABELS.items()
            if name in found
        ),
    ]
    if "repeats" in share:
        repeats = f"{share['repeats']:.1%} of the {found['relevant']:,} relevant pairs are repeats"
        lines.append(repeats + (", which only include_seen can list." if found["seen"] else "."))
    for each in (found, with_repeats):
        if each is not None and "ndcg" in each:
            lines += _list_table(each, k)
    return lines


def _list_table(found: Metrics, k: int) -> list[str]:
    _, *baselines = contenders(found, "ndcg").items()
    labels = "".join(f"  {label}" for _, label in baselines)
    kind = " with repeats (include_seen)" if "most_bought_ndcg" in found else ""
    width = len(f"precision@{k}")
    lines = [
        f"Top {k}{kind}, averaged over {found['users']:,} users:",
        f"  {'':{width}}   model   95% interval{labels}",
    ]
    for name, label in LIST_LABELS.items():
        own = f"{found[name]:.4f}  {found[f'{name}_low']:.4f}-{found[f'{name}_high']:.4f}"
        others = "".join(f"  {found[prefix + name]:{len(each)}.4f}" for prefix, each in baselines)
        lines.append(f"  {f'{label}@{k}':{width}}  {own}{others}")
    if "coverage" in found:
        lines.append(f"The catalogue coverage of these lists is {found['coverage']:.1%}.")
    return lines
