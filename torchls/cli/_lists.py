"""What `recommend` and `similar` share: whose lists, their filters, and ranked lists as output."""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torchls._core.sides import Side, ids_of
from torchls.cli._model import MODEL_OPTIONS, TITLES
from torchls.cli._options import DEFAULT_K, OUT, Option, count, given, path, several
from torchls.cli._output import as_text_cells, check_outputs, rounded, write_results
from torchls.cli._reading import RATING_OPTIONS
from torchls.errors import DataError, DataWarning

if TYPE_CHECKING:
    from torchls import Recommender, TopItems

_PLACES_AT_A_TIME = 2**18

LIST_OPTIONS = (
    Option("k", count, f"the length of a list; default: {DEFAULT_K}"),
    TITLES,
    OUT,
    *MODEL_OPTIONS,
)
FILTER_OPTIONS = (
    Option("allowed", several(str), "choose among these ids only", "ID,ID"),
    Option("allowed_file", path, "the same, one to a line", "FILE"),
    Option("allowed_pairs", path, "two columns: whose list, and an id that it may hold", "FILE"),
    Option("excluded", several(str), "never list these ids", "ID,ID"),
    Option("excluded_file", path, "the same, one to a line", "FILE"),
    Option("excluded_pairs", path, "two columns: whose list, and an id it must not hold", "FILE"),
)


def check_files(args: argparse.Namespace, *inputs: str | None) -> None:
    filters = args.allowed_file, args.allowed_pairs, args.excluded_file, args.excluded_pairs
    check_outputs({"--out": args.out}, [args.model, args.titles, *filters, *inputs])


def read_ids(listed: list[str] | None, file: str | None) -> list[Any] | None:
    if file is None:
        return listed
    try:
        with open(file, encoding="utf-8-sig") as lines:
            return [*(listed or []), *filter(None, map(str.strip, lines))]
    except UnicodeDecodeError:
        raise DataError(f"{file} is not UTF-8 text; save it as that, one id to a line") from None


def query_ids(model: "Recommender", side: Side, ids: list[str] | None, fate: str) -> list[Any]:
    """By default all of a side. JSON is to have 7 and not "7" for a model with integer ids."""
    known = ids_of(model, side)
    if ids is None:
        return known.tolist()
    warn_of_unknown(model, side, f"{side}s", ids, fate)
    rows = known.rows(ids)
    stored = known[rows.clamp(min=0)]
    return [s if row >= 0 else i for i, s, row in zip(ids, stored, rows.tolist(), strict=True)]


def warn_of_unknown(model: "Recommender", side: Side, what: str, ids: Any, fate: str) -> None:
    if places := (model.known_rows(side, ids) < 0).nonzero()[:, 0].tolist():
        warnings.warn(
            f"{len(places):,} of the {len(ids):,} {what} are unknown, first {ids[places[0]]!r}; "
            f"they {fate}",
            DataWarning,
            stacklevel=1,
        )


class Filters:
    """The filter options. Where a list for all and a file of pairs are given, both apply."""

    def __init__(
        self, args: argparse.Namespace, model: "Recommender", side: Side, owners: list[Any]
    ) -> None:
        self._for_all, self._for_each = {}, {}
        for name in ("allowed", "excluded"):
            ids = read_ids(getattr(args, name), getattr(args, f"{name}_file"))
            self._for_all[name] = ids
            if ids is not None:
                warn_of_unknown(model, side, f"{name} {side}s", ids, "are ignored")
            if (file := getattr(args, f"{name}_pairs")) is not None:
                self._for_each[name] = own = _read_lists(file, args)
                listed = list(dict.fromkeys(itertools.chain.from_iterable(own.values())))
                warn_of_unknown(model, side, f"{side}s of {file}", listed, "are ignored")
                if own.keys().isdisjoint(map(str, owners)):
                    message = f"the first column of {file} names none of those who get a list"
                    warnings.warn(message, DataWarning, stacklevel=1)

    def of(self, owners: Sequence[Any]) -> dict[str, Any]:
        """The arguments `allowed` and `excluded` for these lists."""
        filters: dict[str, Any] = dict(self._for_all)
        for name, lists in self._for_each.items():
            shared = None if filters[name] is None else set(filters[name])
            filters[name] = [_joined(name, lists.get(str(owner)), shared) for owner in owners]
        return filters


def _joined(name: str, own: set[str] | None, shared: set[str] | None) -> set[str] | None:
    if own is None or shared is None:
        return shared if own is None else own
    return own & shared if name == "allowed" else own | shared


def _read_lists(file: str, args: argparse.Namespace) -> dict[str, set[str]]:
    from torchls.data import read_pairs

    lists: dict[str, set[str]] = {}
    owners, ids = (column.tolist() for column in read_pairs(file, **given(args, RATING_OPTIONS)))
    for owner, one in zip(owners, ids, strict=True):
        lists.setdefault(str(owner), set()).add(str(one))
    return lists


def ranked_entries(
    keys: tuple[str, str],
    owners: Sequence[Any],
    k: int,
    best: Callable[[slice], "TopItems"],
    titles: dict[str, str] | None,
) -> Iterator[dict[str, Any]]:
    """For JSON, under the `keys` of the owner and the list. `best` answers a run of the owners."""
    from torchls.data.internal import blocks

    for block in blocks(len(owners), max(1, _PLACES_AT_A_TIME // k)):
        top = best(block)
        scores = iter(rounded(*top.scores))
        for owner, ids in zip(owners[block], top.items, strict=True):
            entry = {keys[0]: owner, keys[1]: ids, "scores": [next(scores) for _ in ids]}
            if titles is not None:
                entry["titles"] = [titles.get(str(one), "") for one in ids]
            yield entry


def write_lists(
    args: argparse.Namespace, columns: tuple[str, str], entries: Iterable[dict[str, Any]]
) -> None:
    header = [columns[0], "position", columns[1], "score"] + ["title"] * (args.titles is not None)
    write_results(args, header, _rows(entries), entries)


def _rows(entries: Iterable[dict[str, Any]]) -> Iterator[tuple[Any, ...]]:
    for entry in entries:
        owner, ids, scores, *titles = entry.values()
        columns = as_text_cells(ids), scores, *map(as_text_cells, titles)
        yield from zip(itertools.repeat(*as_text_cells([owner])), itertools.count(1), *columns)
