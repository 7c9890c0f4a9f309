"""How a file was read, and warnings about it."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchls.data._converting.names import is_count_name
from torchls.errors import DataWarning


@dataclass
class Report:
    """What the reader found and decided.

    Attributes:
        format: one that `read_ratings` names, or "workbook" or "prepared".
        encoding: of a text file.
        delimiter: of a delimited or wide file; " " stands for any run of blanks.
        header: whether a line of the file names the columns.
        columns: for each of "user", "item", "value", "time" and "weight" that was read, the
            column's name, or its position from 0 if it has no name.
        skipped: bad lines left out.
        empty: rows left out because their rating was empty.
        repeated: rows whose (user, item) pair had come before.
        time_problem: why a column that looked like times was not used.
        counts: whether the values were taken for counts or quantities, which add up.
        guessed: whether the user and the item were taken by their places alone.
    """

    format: str
    encoding: str | None = None
    delimiter: str | None = None
    header: bool = False
    columns: dict[str, str | int] = field(default_factory=dict)
    skipped: int = 0
    empty: int = 0
    repeated: int = 0
    time_problem: str | None = None
    counts: bool = False
    guessed: bool = False

    def name_columns(self, roles: dict[str, int], names: Sequence[str] | None) -> None:
        self.columns = {role: (names[n] if names else "") or n for role, n in roles.items()}
        self.counts = is_count_name(str(self.columns.get("value", "")))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def warn(message: str) -> None:
    """A DataWarning that points at the line that called torchls."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchls."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
