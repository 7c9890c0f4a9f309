"""What the columns of a delimited file mean."""

from collections.abc import Callable
from dataclasses import dataclass

from torchls.data._options import Options
from torchls.data._reading.numbers import Numbers, looks_numeric
from torchls.data._reading.times import looks_like_time
from torchls.data._roles import chosen_roles, roles_by_name, usual_role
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
        if "user" in roles[1:] or roles[0] not in (None, "user"):
            return False
        if "item" in roles and ("value" in roles or self.width <= MAX_UNNAMED_COLUMNS):
            return False
        numbers = Numbers(options.decimal, options.missing)
        cells = [cell for row in self.sample for cell in row[1:]]
        if not all(numbers.is_empty(cell) or looks_numeric(cell) for cell in cells):
            return False
        has_gaps = any(numbers.is_empty(row[1]) for row in self.sample)  # as no item id has
        if self.width == 3:
            return has_gaps and "value" not in roles
        is_marked = options.missing is not None or any(map(numbers.is_empty, cells))
        return has_gaps or self.width > MAX_UNNAMED_COLUMNS or (is_marked and not any(roles[1:]))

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


def mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)
