"""Which column holds the users, the items, the values and the times."""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager

from torchls.data._converting.options import NO_COLUMN, Column
from torchls.errors import DataError

_USERS = "user uid customer cust reviewer member visitor profile account client player reader u"
_ITEMS = (
    "item iid movie film product isbn asin parentasin book song track artist anime game app "
    "business joke recipe article video content sku stockcode mid title i"
)
_RATINGS = "rating ratings bookrating rate score stars star overall grade vote value"
_COUNTS = (
    "weight plays playcount listencount count clicks views quantity confidence qty units counts "
    "purchases orders listens streams visits hits frequency freq playtime watchtime"
)
_VALUES = f"{_RATINGS} {_COUNTS} preference label r"
_TIMES = "timestamp time datetime date ts unixreviewtime unixtime ratedat createdat eventtime t"


def _id_names(words: str) -> list[str]:
    """A column of ids wins over a column of names."""
    endings = ("id", "", "idx", "index", "no", "key", "s", "name", "title")
    return [word + ending for ending in endings for word in words.split()]


_USUAL_NAMES = {
    "user": _id_names(_USERS),
    "item": _id_names(_ITEMS),
    "value": _VALUES.split(),
    "time": _TIMES.split(),
}
_ROLE_OF_NAME = {name: role for role, names in _USUAL_NAMES.items() for name in names}
_ROW_LABELS = {"", "index", "indexlevel0", "unnamed", "id", "row"}


def usual_role(name: str) -> str | None:
    return _ROLE_OF_NAME.get(plain_name(name))


def is_count_name(name: str) -> bool:
    """For `plays` and `orderQty`, and not for `discount`."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    counts = {*_COUNTS.split(), "num", "cnt", "size", "amount", "hours", "minutes", "duration"}
    return plain_name(name) in counts or (bool(words & counts) and not words & {*_RATINGS.split()})


def plain_name(name: str) -> str:
    """`User-ID`, `userId` and `user_id:token` are all `userid`."""
    return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())


def roles_by_name(
    names: Sequence[str], numeric: Set[int], chosen: Mapping[str, Column]
) -> dict[str, int]:
    """Positions by role: as chosen, else by usual names, else in order where that is plain."""
    roles = chosen_roles(names, chosen)
    plain = [plain_name(name) for name in names]

    def free() -> list[int]:
        return [position for position in range(len(names)) if position not in roles.values()]

    for role, usual in _USUAL_NAMES.items():
        if role in chosen:
            continue
        found = [position for position in free() if plain[position] in usual]
        if not found and role in ("value", "time"):
            parts = "rating" if role == "value" else "timestamp|^date|date$"
            found = [position for position in free() if re.search(parts, plain[position])]
        elif found:
            best = min((plain[position] for position in found), key=usual.index)
            found = [position for position in found if plain[position] == best]
        if len(found) > 1 and role != "time":
            raise _unclear(names, f"several could hold the {role}", f"name one with {role}")
        if found:
            roles[role] = found[0]

    rest = [position for position in free() if plain[position] not in _ROW_LABELS]
    unnamed = [role for role in ("user", "item") if role not in roles]
    lacks_value = "value" not in roles and "value" not in chosen
    if unnamed:
        in_order = [*unnamed, "value"] if lacks_value else unnamed
        if not len(unnamed) <= len(rest) <= len(in_order):
            raise _unclear(
                names,
                f"none has a usual name for the {' or the '.join(unnamed)}",
                "name them with user, item and value, or set format to 'wide' if each row is a "
                "user and each column an item",
            )
        return roles | dict(zip(in_order, rest, strict=False))
    if lacks_value and not numeric.isdisjoint(rest):
        raise _unclear(
            names,
            "none has a usual name for the rating",
            f"name it with value, or set value to {NO_COLUMN!r} to count each row as 1",
        )
    return roles


def chosen_roles(names: Sequence[str], chosen: Mapping[str, Column]) -> dict[str, int]:
    roles = {
        role: _position(names, role, column)
        for role, column in chosen.items()
        if column != NO_COLUMN or role in ("user", "item")
    }
    if len(set(roles.values())) < len(roles):
        raise DataError(f"{' and '.join(roles)} must be different columns, not {dict(chosen)}")
    return roles


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Have an error about columns say which file they are in."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _position(names: Sequence[str], role: str, column: Column) -> int:
    if isinstance(column, str):
        found = [position for position, name in enumerate(names) if name == column] or [
            position
            for position, name in enumerate(names)
            if name and plain_name(name) == plain_name(column)
        ]
        if len(found) > 1:
            raise _unclear(names, f"several are called {column!r}", f"give {role} a position")
        if found:
            return found[0]
    if re.fullmatch(r"-?\d{1,9}", str(column)) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    raise _unclear(
        names,
        f"none is {column!r}",
        f"set {role} to a column's name, or to its position from 0 to {len(names) - 1}",
    )


def _unclear(names: Sequence[str], cause: str, remedy: str) -> DataError:
    if not any(names):
        return DataError(f"there are {len(names)} columns with no header, and {cause}; {remedy}")
    shown = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
    return DataError(f"the columns are {shown}, and {cause}; {remedy}")
