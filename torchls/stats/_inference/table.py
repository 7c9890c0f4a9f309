"""Labelled numbers, and their plain-text form."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchls.errors import TorchlsError


class Table(Mapping[str, Tensor]):
    """Named columns, each a tensor with an entry for every label in `index`. It prints as a table.

    NaN marks an entry that does not apply, and prints as a blank. For pandas, use
    `pandas.DataFrame(dict(table), index=table.index)`.
    """

    def __init__(self, index: Sequence[str], columns: Mapping[str, Tensor]) -> None:
        self.index = tuple(index)
        self._columns = dict(columns)

    def __getitem__(self, column: str) -> Tensor:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        label_width = max(map(len, self.index), default=0)
        lines = [label.ljust(label_width) for label in ("", *self.index)]
        for heading, values in self.items():
            cells = [heading, *map(_format, values.tolist())]
            width = max(map(len, cells)) + 3
            lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
        return "\n".join(line.rstrip() for line in lines)


def limit_columns(limits: Tensor, alpha: float) -> dict[str, Tensor]:
    """Table columns for 1 - alpha intervals (k, 2)."""
    return {f"[{alpha / 2:g}": limits[:, 0], f"{1 - alpha / 2:g}]": limits[:, 1]}


class _Text(str):
    """A string that a notebook or the prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summary(title: str, table: Table, fit: object, facts: Mapping[str, object]) -> str:
    """A title, two facts a line, then the table. A fact that is text names an attribute."""
    cells = [f"{label:<22}{_format_fact(fit, fact):>13}" for label, fact in facts.items()]
    pairs = ["     ".join(cells[start : start + 2]) for start in range(0, len(cells), 2)]
    rows = repr(table).splitlines()
    width = max(map(len, [title, *pairs, *rows]))
    return _Text("\n".join([title, "=" * width, *pairs, "-" * width, *rows]))


def _format_fact(fit: object, fact: Any) -> str:
    try:
        value = getattr(fit, fact) if isinstance(fact, str) else fact
    except TorchlsError:  # such as the likelihood of an exact fit
        return "undefined"
    return str(value) if isinstance(value, int | str) else _format(float(value.detach()))


def _format(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.6g}"
