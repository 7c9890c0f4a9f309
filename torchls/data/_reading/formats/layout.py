"""What the columns of a delimited file mean."""

from collections.abc import Callable
from dataclasses import dataclass

from torchls.data._converting.numbers import Numbers, looks_numeric
from torchls.data._converting.options import Options
from torchls.data._converting.roles import chosen_roles, plain_name, roles_by_name, usual_role
from torchls.data._converting.times import looks_like_time
from torchls.errors import DataError

MAX_UNNAMED_COLUMNS = 6  # any more, and the file may well be a matrix


@dataclass
class Layout:
    """`names` is None without a header. The data start at line `start` of the first block."""

    delimiter: str
    width: int
    start: int
    names: list[str] | None
    sample: list[list[str]]

    def is_wide(self, options: Options) -> bool:
        """A header of items above a row for each user."""
        if options.format != "auto":
            return options.format == "wide"
        if self.names is None or self.width < 3 or options.item is not None:
            return False
        roles = [usual_role(name) for name in self.names]
        if "item" in roles and ("value" in roles or self.width <= MAX_UNNAMED_COLUMNS):
            return False
        user, numbers = self.user_column(options), Numbers(options.decimal, options.missing)
        rows = [[row[user], *row[:user], *row[user + 1 :]] for row in self.sample]
        if roles[user] not in (None, "user"):
            return False
        if self.width > MAX_UNNAMED_COLUMNS:
            return is_matrix(rows, numbers)
        needs_gaps = options.missing is None or self.width == 3
        return "value" not in roles and is_matrix(rows, numbers, with_gaps=needs_gaps)

    def user_column(self, options: Options) -> int:
        """In a wide table."""
        names = self.names or [""] * self.width
        if options.user is not None:
            return chosen_roles(names, {"user": options.user})["user"]
        named = [n for n, name in enumerate(names) if plain_name(name) in ("user", "userid")]
        return named[0] if named else 0

    def roles(self, options: Options) -> dict[str, int]:
        chosen = options.chosen_columns()
        if self.names is not None:
            numeric = {n for n in range(self.width) if mostly(self._column(n), looks_numeric)}
            return roles_by_name(self.names, set() if options.pairs_only else numeric, chosen)
        roles = chosen_roles([""] * self.width, chosen)
        if self.width > MAX_UNNAMED_COLUMNS and not {"user", "item"} <= roles.keys():
            raise DataError(
                f"there are {self.width} columns with no header; give the positions of user, item "
                "and value, or set format to 'wide' if each row is a user and each column an item"
            )
        free = [position for position in range(self.width) if position not in roles.values()]
        for role in ("user", "item"):
            if role not in roles and not free:
                raise DataError(f"no column is left for the {role}; check value and time")
            roles[role] = roles[role] if role in roles else free.pop(0)
        times = [n for n in free if mostly(self._column(n), looks_like_time)]
        if times and "time" not in chosen:
            roles["time"] = times[0]
        if "value" not in chosen and (others := [n for n in free if n not in times]):
            roles["value"] = others[0]
        return roles

    def _column(self, position: int) -> list[str]:
        return [row[position] for row in self.sample if row[position]]


def is_matrix(rows: list[list[str]], numbers: Numbers, *, with_gaps: bool = False) -> bool:
    """Each user once, then only numbers and gaps: more gaps than a few empty ratings would make."""
    cells = [cell for row in rows for cell in row[1:]]
    gaps = [cell for cell in cells if numbers.is_empty(cell)]
    gapped = {n for row in rows for n, cell in enumerate(row) if n and numbers.is_empty(cell)}
    # In a list of ratings, one column may have many gaps, but not the one that holds the items.
    is_sparse = 10 * len(gaps) >= len(cells) and (len(gapped) > 1 or 1 in gapped)
    return (
        len({row[0] for row in rows}) == len(rows) > 0
        and all(numbers.is_empty(cell) or looks_numeric(cell) for cell in cells)
        and (is_sparse or not with_gaps)
    )


def mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)
