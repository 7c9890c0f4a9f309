"""Writing a prepared file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchls._core.checks import check_choice, check_integer, check_number
from torchls._core.memory import byte_count
from torchls._core.sides import SIDES
from torchls._core.storage import StrPath, atomic_write, check_writable, prefixed
from torchls.data._converting.moments import as_moment
from torchls.data._converting.options import Options
from torchls.data._ids import ids_to_tensors
from torchls.data._preparing.array_file import write_arrays
from torchls.data._preparing.prepared import EVENTS, PreparedRatings
from torchls.data._preparing.spilled import Scratch, SpilledTable
from torchls.data._ratings import Ratings
from torchls.data._reading.functions import Paths, read
from torchls.data._splits import check_keep_ties
from torchls.data._table import FLAGS, Table, TrainingTable
from torchls.errors import InputError


def prepare(
    source: Ratings | Paths,
    path: StrPath,
    *,
    memory_budget: int | str | None = None,
    holdout: float = 0.0,
    holdout_path: StrPath | None = None,
    seed: int = 0,
    split: str | None = None,
    at: Any = None,
    keep_ties: bool | None = None,
    **options: Any,
) -> Ratings:
    """Write ratings in a memory-mapped form that `read_ratings` opens at once, and open it.

    Trainers can stream this form under a memory budget. A later split of it is held in memory,
    which `holdout` avoids. The file is written atomically and takes 28 bytes a rating, 4 more with
    times and 12 with weights. Where repeats were merged it also holds the events, at 12 bytes
    each, and 4 more for a time or a weight.

    Args:
        source: ratings, or anything that `read_ratings` reads.
        path: the file to write.
        memory_budget: bytes, or a size like "1GB". The ratings then pass through scratch files
            beside `path`, and need not fit in memory; their distinct ids must. The result is the
            same. By default they are held in memory, with 16 bytes a rating to spare.
        holdout: leave out this share of the ratings, as a test part.
        holdout_path: the prepared file for that part. By default `path` with ".test" added.
        seed: fixes a random split.
        split: "random" for the parts of `split(holdout, seed)`, or "time" for those of
            `split_by_time`. By default it is random, unless `at` is given.
        at: in place of `holdout`, leave out the events at or after this time.
        keep_ties: as in `split_by_time`.
        options: for `read_ratings`.

    Returns:
        The ratings in `path`.
    """
    paths = destinations(path, holdout, holdout_path, split, at, keep_ties)
    check_integer("seed", seed, None)
    _check_paths(paths, source)
    scratch = None
    if memory_budget is not None:
        budget = byte_count("memory_budget", memory_budget)
        scratch = Scratch.within(budget, Path(os.path.realpath(path)).parent)
    table = _table_of(source, options, scratch)
    time_problem = table.report.time_problem if table.report else None
    if at is not None or split == "time":
        parts = list(table.split_by_time(holdout or as_moment(at, "at"), keep_ties))
    else:
        parts = list(table.split(holdout, seed)) if holdout else [table]
    del table
    # Neither file is replaced until both are whole: an old test part would overlap the training.
    with ExitStack() as writes:
        for each in paths:
            _write(parts.pop(0), writes.enter_context(atomic_write(each)), time_problem)
    return PreparedRatings(path)


def destinations(
    path: StrPath,
    holdout: float = 0.0,
    holdout_path: StrPath | None = None,
    split: str | None = None,
    at: Any = None,
    keep_ties: bool | None = None,
) -> list[StrPath]:
    """The files that `prepare` writes. It checks the split's settings, before any long read."""
    check_number("holdout", holdout)
    if holdout >= 1:
        raise InputError(f"holdout is a share of the ratings and must be below 1, not {holdout!r}")
    if split is not None:
        check_choice("split", split, ("random", "time"))
    check_keep_ties(keep_ties)
    if at is not None:
        as_moment(at, "at")
        if holdout or split == "random":
            rival = "holdout" if holdout else "split='random'"
            raise InputError(f"{rival} and at both say how to split; give only one of them")
    elif keep_ties is not None and split != "time":
        raise InputError("keep_ties is for a split by time; set split to 'time'")
    if holdout or at is not None:
        return [path, f"{os.fspath(path)}.test" if holdout_path is None else holdout_path]
    if holdout_path is not None or split == "time":
        name = "split" if holdout_path is None else "holdout_path"
        raise InputError(f"{name} is set but nothing is held out; set holdout, such as 0.1, or at")
    return [path]


def _check_paths(paths: list[StrPath], source: Any) -> None:
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError(f"both parts would be written to {paths[0]}; give another holdout_path")
    sources = source if isinstance(source, list | tuple) else [source]
    for path in paths:
        check_writable(path)
        for one in (each for each in sources if isinstance(each, str | os.PathLike)):
            if os.path.exists(one) and os.path.exists(path) and os.path.samefile(one, path):
                raise InputError(f"preparing {one} would overwrite it; give another path")


def _table_of(source: Any, options: dict[str, Any], scratch: Scratch | None) -> Table:
    if isinstance(source, Ratings):
        if options:
            raise InputError(f"{', '.join(options)} can only be set for a file, not for Ratings")
    elif scratch is None:
        source = read(source, Options(**options))
    else:
        from torchls.data._preparing.spilling import SpillingCollector  # which loads pyarrow

        source = read(source, Options(**options), SpillingCollector(Options(**options), scratch))
    if scratch is None or isinstance(source.table, SpilledTable):
        return source.table
    return SpilledTable.of(source.table, scratch)


def _write(table: Table, path: Path, time_problem: str | None) -> None:
    table = TrainingTable(table) if type(table) is Table else table
    info = {
        "summary": table.summary()._asdict(),
        "fingerprint": table.fingerprint(),
        **{name: getattr(table, name) for name in FLAGS},
        "merge_rule": table.merge_rule,
        "merged_by": table.merged_by,
        "time_problem": time_problem,
    }
    write_arrays(path, _named_arrays(table), info)


def _named_arrays(table: Table) -> Iterator[tuple[str, Any]]:
    yield from table.columns().items()
    for side, ids in zip(SIDES, (table.user_ids, table.item_ids), strict=True):
        yield from prefixed(f"{side}_ids", ids_to_tensors(ids)).items()
        rows = {k: part for k, part in table.grouped(side)._asdict().items() if part is not None}
        yield from prefixed(f"by_{side}", rows).items()
    log, how = table.log()
    if how is not None:
        yield from ((EVENTS + name, column) for name, column in log.columns().items())
        yield f"{EVENTS}offsets", log.offsets("user")
