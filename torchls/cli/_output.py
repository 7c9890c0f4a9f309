"""What the commands print: messages, JSON, aligned tables and CSV."""

import argparse
import csv
import itertools
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TextIO

from torchls.cli._options import UsageError

if TYPE_CHECKING:
    from torch import Tensor

# A spreadsheet runs such a cell as a formula, unless it is a plain negative number.
_FORMULA = re.compile(r"(?!-\d+\Z)(\s*[=+\-@]|[\t\r])")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True)
class Console:
    """Prints text as the work goes on, or one JSON object at its end."""

    json: bool | None
    silent: bool = False

    def say(self, *lines: str) -> None:
        if not (self.json or self.silent):
            print(*map(_printable, lines), sep="\n", flush=True)

    def conclude(self, result: Mapping[str, Any]) -> None:
        if self.json and not self.silent:
            print(json.dumps(result, indent=2))


def process_number() -> int:
    """This process's number under torchrun, and otherwise 0."""
    several = os.environ.get("WORLD_SIZE", "1") != "1"
    return int(os.environ.get("RANK", 0)) if several else 0


def complain(message: str) -> None:
    name = f"torchls (process {process_number()})" if process_number() else "torchls"
    print(f"{name}: {_printable(message)}", file=sys.stderr)


def aligned(rows: Iterable[Sequence[object]]) -> list[str]:
    """The lines of an indented table."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def as_date(seconds: float) -> str:
    """In UTC. NumPy takes any year, where `datetime` ends at 9999."""
    import numpy as np

    return str(np.datetime64(int(seconds), "s")).replace("T", " ")


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or would replace one in use."""
    from torchls._core.storage import check_writable

    taken = {os.path.realpath(path) for path in inputs if path is not None}
    for flag, path in outputs.items():
        if path is None:
            continue
        if os.path.realpath(path) in taken:
            raise UsageError(f"{flag} {path} would overwrite a file that this command also uses")
        taken.add(os.path.realpath(path))
        check_writable(path)


@contextmanager
def _destination(path: str | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only once it is whole."""
    from torchls._core.storage import atomic_write

    if path is None:
        yield sys.stdout
        return
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_results(
    args: argparse.Namespace, header: list[str], rows: Iterable[Any], entries: Iterable[Any]
) -> None:
    """The rows as CSV, or with --json the entries. Only one of the two is iterated."""
    with _destination(args.out) as file:
        if args.json:
            _write_json_list(file, entries)
        else:
            csv.writer(file, lineterminator="\n").writerows(itertools.chain([header], rows))


def _write_json_list(file: TextIO, entries: Iterable[Mapping[str, Any]]) -> None:
    """One JSON array, an entry to a line, without holding them all."""
    file.write("[")
    for position, entry in enumerate(entries):
        file.write((",\n" if position else "\n") + json.dumps(entry))
    file.write("\n]\n")


def rounded(*tensors: "Tensor") -> list[float]:
    """Their numbers in one list, without the noise digits of float32 widened to Python's float."""
    import torch

    values = torch.cat(tensors)
    if values.dtype == torch.float64:
        return values.tolist()
    return [float(f"{value:.7g}") for value in values.tolist()]


def as_text_cells(cells: Iterable[Any]) -> list[Any]:
    """Ids or titles, with an apostrophe before those that a spreadsheet would run."""
    return [f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in cells]


def _printable(line: str) -> str:
    """Text from a file must not break the line, steer the terminal or fail to encode."""
    encoding = sys.stdout.encoding or "utf-8"
    line = _CONTROL.sub(lambda found: repr(found[0])[1:-1], line)
    return line.encode(encoding, "backslashreplace").decode(encoding)
