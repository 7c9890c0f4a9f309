"""The settings of one read, checked once."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NoReturn

from torchls._core.checks import check_choice
from torchls.data._report import warn
from torchls.errors import InputError

Column = str | int

CHOICES: dict[str, tuple[str, ...]] = {
    "format": ("auto", "delimited", "wide", "netflix", "matrix-market", "parquet", "json", "lists"),
    "decimal": ("auto", ".", ","),
    "date_order": ("auto", "dmy", "mdy"),
    "empty": ("skip", "error"),
    "repeats": ("auto", "latest", "last", "first", "mean", "sum", "keep", "error"),
    "bad_lines": ("error", "skip"),
    "time_unit": ("auto", "s", "ms", "us", "ns", "spreadsheet"),
}
ROLES = ("user", "item", "value", "time", "weight")
NO_COLUMN = "none"

_DELIMITER = re.compile(r'[^"\r\n\0]+')
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass
class Options:
    """`read_ratings` documents these, but for `pairs_only`: only the ids are converted."""

    user: Column | None = None
    item: Column | None = None
    value: Column | None = None
    time: Column | None = None
    format: str = "auto"
    delimiter: str | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str = "auto"
    date_order: str = "auto"
    missing: str | float | None = None
    empty: str = "skip"
    repeats: str = "auto"
    bad_lines: str = "error"
    weight: Column | None = None
    events: Mapping[Any, float] | str | None = None
    time_unit: str = "auto"
    pairs_only: bool = False
    keeps_times: bool = False  # even so
    _warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for role in ROLES:
            column = getattr(self, role)
            if isinstance(column, bool) or not isinstance(column, str | Integral | None):
                self._refuse(role, "a column's name or its position from 0")
        if not isinstance(self.header, bool | None):
            self._refuse("header", "True, False or None")
        if self.delimiter is not None:
            if not isinstance(self.delimiter, str) or not _DELIMITER.fullmatch(self.delimiter):
                self._refuse("delimiter", "the text between cells, such as ',' or 'tab'")
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                self._refuse("encoding", "a text encoding, such as 'utf-8' or 'cp1252'")

        if self.events is not None and self.value == NO_COLUMN:
            self._refuse("value", "the column of the events, if they are given values")
        self.event_values = {} if self.events is None else self._checked_events()

    def warn_once(self, subject: str, message: str) -> None:
        """A read may take a thousand files, all alike."""
        if subject not in self._warned:
            self._warned.add(subject)
            warn(message)

    def chosen_columns(self) -> dict[str, Any]:
        return {role: getattr(self, role) for role in ROLES if getattr(self, role) is not None}

    def needed(self, roles: dict[str, int]) -> dict[str, int]:
        """The columns to convert."""
        skipped = {
            r for r in ROLES[2:] if self.pairs_only and not (r == "time" and self.keeps_times)
        }
        unwanted = [r for r in ROLES[2:] if r in skipped or getattr(self, r) == NO_COLUMN]
        return {role: roles[role] for role in ROLES if role in roles and role not in unwanted}

    def _checked_events(self) -> dict[str, float]:
        pairs: Any = self.events
        with suppress(AttributeError, TypeError, ValueError):
            if isinstance(pairs, str):
                pairs = dict(pair.rsplit("=", 1) for pair in pairs.split(","))
            values = {str(event).strip().lower(): float(value) for event, value in pairs.items()}
            if values and all(abs(value) < 1e38 for value in values.values()):
                return values
        self._refuse("events", "a number for each kind, as {'view': 1, 'buy': 5} or 'view=1,buy=5'")

    def _refuse(self, name: str, expected: str) -> NoReturn:
        raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")
