"""Joining tables into the one that reading their sources together would give."""

import numpy as np

from torchls._core.sides import SIDES
from torchls.data._ids import Ids, encode, raw_ids
from torchls.data._repeats import way_to_merge
from torchls.data._table import COLUMNS, Table
from torchls.errors import DataError


def concatenated(tables: list[Table]) -> Table:
    logs, ids = [table.events() for table in tables], []
    for side in SIDES:
        united, new_rows = _united([getattr(table, f"{side}_ids") for table in tables])
        ids.append(united)
        for log, rows in zip(logs, new_rows, strict=True):
            log[f"{side}_rows"] = rows[log[f"{side}_rows"]]
    # An empty part, such as the start of a running total, need not agree with the rest.
    filled = [n for n, table in enumerate(tables) if len(table)] or [0]
    parts, logs = {n: tables[n] for n in filled}, [logs[n] for n in filled]
    _check_columns(parts)
    if any("nanoseconds" in log for log in logs):
        logs = [{"nanoseconds": np.zeros(len(log["times"]), np.int32)} | log for log in logs]
    columns = {n: np.concatenate([log[n] for log in logs]) for n in COLUMNS if n in logs[0]}
    whole = Table(ids[0], ids[1], columns)
    for flag in ("has_values", "are_counts", "keeps_repeats"):
        setattr(whole, flag, any(getattr(part, flag) for part in parts.values()))
    if (rule := _merge_rule(parts)) is None:
        return whole
    adds_up = whole.are_counts or not whole.has_values
    how = way_to_merge(rule, adds_up=adds_up, has_times=whole.has_times)
    return whole.merged_with_warning("the concatenation", how, how)


def _united(ids: list[Ids]) -> tuple[Ids, list[np.ndarray]]:
    """All the ids, as text if any are, and for each part the new row of each old one."""
    united, rows = encode(np.concatenate([raw_ids(each) for each in ids]), "ids")
    return united, np.split(rows, np.cumsum([len(each) for each in ids[:-1]], dtype=np.int64))


def _check_columns(parts: dict[int, Table]) -> None:
    for column, has in {
        "values": {part.has_values: n for n, part in parts.items()},
        "times": {part.has_times: n for n, part in parts.items()},
        "weights": {part.tensor("weights") is not None: n for n, part in parts.items()},
    }.items():
        if len(has) > 1:
            raise DataError(
                f"parts[{has[True]}] has {column} and parts[{has[False]}] has none; "
                f"load all of them with {column}, or all without"
            )


def _merge_rule(parts: dict[int, Table]) -> str | None:
    """Parts that have no rule, like the constructor's, follow those that do."""
    rules = {part.merged_by or part.merge_rule: n for n, part in parts.items()}
    named = [rule for rule in rules if rule not in (None, "auto")]
    if len(named) > 1:
        found = " and ".join(f"{rule!r} in parts[{rules[rule]}]" for rule in named)
        raise DataError(
            f"the rule for repeated pairs is {found}; check that the values are of one kind "
            "(counts or ratings), and load all parts with the same `repeats`"
        )
    return named[0] if named else "auto" if "auto" in rules else None
