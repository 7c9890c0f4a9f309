"""What the data says against the way it is read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from torchls.data._converting.names import EVENT_NAME, plain_name
from torchls.data._converting.numbers import is_flag, mostly
from torchls.data._converting.times import looks_like_time
from torchls.data._ids import Ids, raw_ids
from torchls.data._report import warn

Columns = Sequence[list[str]]

_ORDER_REMEDY = "set user and item to their columns' positions from 0"

_USUAL_IDS = {
    "user": r"A[0-9A-Z]{9,27}|[^@\s]+@[^@\s]+\.\w+|(?i:(u|usr|user|cust|customer)[\W_]?\d+)",
    "item": (
        r"B[0-9][0-9A-Z]{8}|0\d{9}|\d{9}X|97[89]\d{10}|tt\d{7,8}|.+ \((19|20)\d\d\)"
        r"|(?i:(i|item|sku|prod|product|movie|book|song|track)[\W_]?\d+)"
    ),
}
_USUAL_EVENT = re.compile(
    r"(page|product|item|detail)?(view|click|buy|purchase|order|checkout|transaction|impression|"
    r"pv|fav|like|share|play|skip|watch|bookmark|wishlist|(add|remove)?(to|from)?cart)(e?d|item)?"
)
_ODD_STARTS = np.array(['"', "$", "'", "(", '="', "=#", "b'", "b("], dtype=object)  # from, to
_QUOTED_ID = re.compile(r"""[=b]?(["']+)[^"'\s]+\1""")
_MOST_ITEMS_PER_USER = 20  # the Netflix Prize, read the wrong way round, has 27
_MOST_EVENTS = 8  # that a message lists
_ENOUGH_ROWS = 20  # to judge a column by its numbers


def about_order(columns: Columns, roles: Mapping[str, int]) -> str | None:
    """For a user and an item that were taken by their places alone."""
    cells = {role: columns[position] for role, position in roles.items()}
    for role, other in (("user", "item"), ("item", "user")):
        like_other = partial(_matches, _USUAL_IDS[other])
        if mostly(cells[role], like_other) and not mostly(cells[other], like_other):
            kind = f"{other} ids"
        elif _are_times(cells[role]) and "time" not in roles:
            kind = "times"
        elif _are_stars(cells[role]) and _are_ids(cells.get("value", [])):
            kind = "ratings"
        elif role == "user" and len(columns) > 3 and _are_row_numbers(cells[role]):
            kind = "row numbers"
        else:
            continue
        return (
            f"the columns are taken in the order user, item, but the {role}s, such as "
            f"{cells[role][0]!r}, look like {kind}; {_ORDER_REMEDY} (user=1, item=0 swaps them)"
        )
    return None


def about_thousands(cells: list[str], *, are_counts: bool) -> str | None:
    """Beside whole numbers with no point, 1.200 is hardly a decimal, and nor is 1.234 in counts."""
    pointed = [cell for cell in cells if "." in cell]
    if not any(map(str.isdigit, cells)) or any("," in cell for cell in cells):
        return None
    if all(_matches(r"-?[1-9]\d{0,2}\.\d{3}", cell) for cell in pointed):
        for cell in filter(lambda cell: are_counts or cell.endswith("0"), pointed):
            return f"{cell} is read as {float(cell)}; set decimal to ',' if its point groups digits"
    return None


def about_unused(
    names: Sequence[str], columns: Columns, unused: list[int], roles: Mapping[str, int]
) -> str | None:
    """For columns that may be meant to give the values."""
    # Beside ratings, a column called "feedback" is more likely a review.
    usual = [n for n in unused if "value" not in roles or mostly(columns[n], _is_usual_event)]
    if events := about_events(names, columns, usual):
        fate = "count alike" if "value" in roles else "count as 1, and are added up"
        return f"all kinds of event {fate}; {events}; or set value to keep them so"
    flags = [names[n] or n for n in unused if mostly(columns[n], is_flag)]
    if flags and "value" not in roles:
        return (
            f"each row counts as 1, though column {flags[0]!r} is true or false; "
            "name it with value to read it as 1 and 0, or set value to 'none'"
        )
    return None


def about_events(names: Sequence[str], columns: Columns, positions: list[int]) -> str | None:
    for n in positions:
        is_named = EVENT_NAME.fullmatch(plain_name(names[n])) and columns[n]
        kinds = sorted({cell.lower() for cell in columns[n]})
        if (is_named and len(kinds) <= 3 * _MOST_EVENTS) or mostly(columns[n], _is_usual_event):
            listed = ",".join(f"{kind[:30]}=N" for kind in kinds[:_MOST_EVENTS])
            return f"to give those in column {names[n] or n!r} values, set events to {listed!r}"
    return None


def warn_of_odd_ids(name: str, user_ids: Ids, item_ids: Ids, *, guessed: bool) -> None:
    if guessed and len(item_ids) > _MOST_ITEMS_PER_USER * len(user_ids) + 1000:
        warn(
            f"{name} has {len(item_ids):,} items for only {len(user_ids):,} users, and its columns "
            f"are taken in the order user, item; if the item comes first, or to confirm this "
            f"order, {_ORDER_REMEDY}"
        )
    for role, ids in {"user": user_ids, "item": item_ids}.items():
        if len(ids) and isinstance(ids[0], str) and (oddity := _oddity(raw_ids(ids))):
            warn(f"the {role} ids of {name} {oddity}")


def _oddity(ids: np.ndarray) -> str | None:
    """Ids stay as written, but these would match no other file's. They are in ascending order."""
    if all(_matches(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+", one) for one in ids):
        return (
            f"look like floats, such as {ids[0]!r}, and are kept as that text; write them as "
            "integers if they should match integers"
        )
    for run in np.searchsorted(ids, _ODD_STARTS).reshape(-1, 2):
        for one in ids[slice(*run)]:
            if _QUOTED_ID.fullmatch(one):
                return f"include some in quotes, such as {one}; remove those if they are not meant"
            if _matches(r"#(N/A|[A-Z/0]+[!?])", one):
                return f"include the spreadsheet error {one}; correct or drop its rows"
    split = [one for one in ids if not (one.isascii() or unicodedata.is_normalized("NFC", one))]
    if split and (twins := {unicodedata.normalize("NFC", one) for one in split}.intersection(ids)):
        return f"include {min(twins)!r} in two Unicode spellings; normalize them to make them one"
    return None


def _matches(pattern: str, cell: str) -> bool:
    return re.fullmatch(pattern, cell) is not None


def _is_usual_event(cell: str) -> bool:
    return _USUAL_EVENT.fullmatch(plain_name(cell)) is not None


def _are_times(cells: list[str]) -> bool:
    """Dates, or Unix times of this century's years in order. Other large numbers may be ids."""
    if all(_matches(r"1\d{9}(\d{3})?", cell) for cell in cells):
        return len(set(cells)) >= _ENOUGH_ROWS and cells == sorted(cells)
    return mostly(cells, lambda cell: _matches(r".*\d[-/:]\d.*", cell) and looks_like_time(cell))


def _are_stars(cells: list[str]) -> bool:
    return len(cells) >= _ENOUGH_ROWS and all(_matches(r"(\d|10)([.,]\d)?", c) for c in cells)


def _are_ids(cells: list[str]) -> bool:
    return all(map(str.isdigit, cells)) and mostly(cells, lambda cell: len(cell) > 2)


def _are_row_numbers(cells: list[str]) -> bool:
    return len(cells) >= _ENOUGH_ROWS and cells == list(map(str, range(len(cells))))
