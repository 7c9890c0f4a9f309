"""What the columns of a delimited file mean."""

from dataclasses import dataclass

from torchls.data._converting.names import plain_name, usual_role
from torchls.data._converting.numbers import Numbers, looks_numeric, mostly
from torchls.data._converting.options import Options
from torchls.data._converting.roles import MAX_UNNAMED_COLUMNS, Sample, chosen_roles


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

    def top(self) -> Sample:
        columns = [[row[n] for row in self.sample if row[n]] for n in range(self.width)]
        numeric = {n for n, cells in enumerate(columns) if mostly(cells, looks_numeric)}
        return Sample(self.names, columns, numeric)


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
