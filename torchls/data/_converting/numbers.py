"""Cells as numbers, in the spellings of spreadsheets in any country."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrow import matches, to_numpy
from torchls.data._converting.options import Options

_EMPTY_MARKS = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", ".", "\\n"]

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_ANY_NUMBER = re.compile(r"[+\-−]?[.,]?\d[\d.,]*(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)  # noqa: RUF001
_MAYBE_THOUSANDS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_SAMPLE_CELLS = 1000
_FLAGS = dict.fromkeys(
    [
        "true",
        "yes",
        "t",
        "y",
        "like",
        "liked",
        "up",
        "wahr",
        "ja",
        "vrai",
        "oui",
        "verdadero",
        "sí",
        "si",
    ],
    1.0,
)
_FLAGS |= dict.fromkeys(
    [
        "false",
        "no",
        "f",
        "n",
        "dislike",
        "disliked",
        "down",
        "falsch",
        "nein",
        "faux",
        "non",
        "falso",
    ],
    0.0,
)


def mostly(cells: list[str], test: Callable[[str], bool]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def is_flag(cell: str) -> bool:
    return cell.lower() in _FLAGS


def looks_numeric(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell) is not None


def try_cast(cells: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        cells[:16].cast(target)  # a cast that fails for every cell is slow, so a few go first
        return cells.cast(target)
    except pa.ArrowInvalid:
        return None


def infer_decimal(sample: Iterable[str], delimiter: str | None) -> str:
    """The decimal mark that the sample proves, or "auto"."""
    marks = set()
    for cell in sample:
        if grouped := re.fullmatch(r"[+-]?\d+(?:(?:,\d{3})+(\.)|(?:\.\d{3})+(,))\d+", cell):
            return grouped[1] or grouped[2]
        found = re.fullmatch(r"[+-]?\d*([.,])\d+", cell)
        is_european = delimiter == ";" and "," in cell
        if found and (is_european or not re.fullmatch(_MAYBE_THOUSANDS, cell)):
            marks.add(found[1])
    return "," if marks == {","} else "auto"


@dataclass(frozen=True)
class Numbers:
    """How one file writes its values."""

    decimal: str
    missing: str | float | None
    delimiter: str | None = None

    def is_empty(self, cell: str) -> bool:
        is_number = re.fullmatch(_NUMBER, cell) is not None
        return float(cell) == self._empty_number if is_number else cell.lower() in self._empty_marks

    def parse(self, cells: pa.Array) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """float32 values, NaN where empty; and, by reason, masks of the cells that are bad."""
        faults: dict[str, np.ndarray] = {}
        if not pa.types.is_string(cells.type):
            numbers = cells.cast(pa.float32(), safe=False)
        elif self.decimal == "," or (numbers := try_cast(cells, pa.float32())) is None:
            spellings = cells.dictionary_encode(null_encoding="encode")
            codes = to_numpy(spellings.indices)
            numbers, faults = self._parse_spellings(spellings.dictionary.fill_null(""))
            numbers = numbers.take(codes)
            faults = {reason: mask[codes] for reason, mask in faults.items()}
        values = to_numpy(numbers)
        if self._empty_number is not None:
            values = np.where(values == np.float32(self._empty_number), np.float32("nan"), values)
        return values, faults | {"the rating is infinite, or too large": np.isinf(values)}

    @cached_property
    def _empty_number(self) -> float | None:
        return float(mark) if re.fullmatch(_NUMBER, mark := str(self.missing)) else None

    @cached_property
    def _empty_marks(self) -> list[str]:
        return _EMPTY_MARKS + ([] if self.missing is None else [str(self.missing).strip().lower()])

    def _parse_spellings(self, cells: pa.Array) -> tuple[pa.Array, dict[str, np.ndarray]]:
        empty = to_numpy(pc.is_in(pc.utf8_lower(cells), pa.array(self._empty_marks)))
        cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
        # Spaces and apostrophes between digits can only be there to group them.
        grouped = matches(cells, r"[+-]?\d{1,3}([ '\x{a0}\x{202f}\x{2019}]\d{3})+([.,]\d+)?")
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, r"[^\d.,+-]", ""), cells)
        unclear = self._depend_on_decimal(cells) & ~empty
        if self.decimal != "auto":
            thousands = "," if self.decimal == "." else "."
            groups = rf"[+-]?\d{{1,3}}([{thousands}]\d{{3}})+([{self.decimal}]\d+)?"
            grouped = matches(cells, groups)
            cells = pc.if_else(grouped, pc.replace_substring(cells, thousands, ""), cells)
            unclear &= ~grouped
        cells = pc.replace_substring(cells, ",", ".")
        readable = matches(cells, rf"{_NUMBER}|[+-]?(?i:inf|infinity)") & ~(empty | unclear)
        faults = {
            "the rating's decimal mark is unclear; set decimal to ',' or '.'": unclear,
            "the rating is not a number (value names its column, missing a mark for no "
            "rating, and events a number for each word)": ~(readable | empty | unclear),
        }
        return pc.if_else(readable, cells, "nan").cast(pa.float32()), faults

    def _depend_on_decimal(self, cells: pa.Array) -> np.ndarray:
        """Numbers whose commas and points are not plainly the decimal mark."""
        if self.decimal != "auto":
            other = "," if self.decimal == "." else "."
            return matches(cells, rf"[+-]?[\d.,]*[{other}][\d.,]*")
        several = matches(cells, r"[+-]?\d+([.,]\d+){2,}")
        if self.delimiter == ";":
            return several
        return several | matches(cells, _MAYBE_THOUSANDS.replace("[.,]", ","))


@dataclass(frozen=True)
class Words:
    """Values that are written as words: true and false, or kinds of event."""

    value_of: Mapping[str, float]
    unknown: str  # what is wrong with any other word
    gaps: Numbers

    def parse(self, cells: pa.Array) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """As `Numbers.parse`."""
        spellings = cells.cast(pa.string()).dictionary_encode(null_encoding="encode")
        words = [(word or "").strip().lower() for word in spellings.dictionary.to_pylist()]
        values = [self.value_of.get(w, np.nan if self.gaps.is_empty(w) else np.inf) for w in words]
        found = np.array(values, dtype=np.float32).take(to_numpy(spellings.indices))
        return found, {self.unknown: np.isinf(found)}


def spelling_of(
    first: pa.Array, role: str, options: Options, delimiter: str | None = None
) -> Numbers | Words:
    """How a column of values or weights is written, judged by its first cells."""
    numbers = Numbers(options.decimal, options.missing if role == "value" else None, delimiter)
    if role == "value" and options.event_values:
        return Words(options.event_values, "its kind of event has no value in events", numbers)
    if not pa.types.is_string(first.type):
        return numbers
    sample = first.drop_null().unique()[:_SAMPLE_CELLS].to_pylist()
    words = [word for word in sample if not numbers.is_empty(word) and word not in ("0", "1")]
    if 2 * sum(map(is_flag, words)) > len(words) and not any(map(looks_numeric, words)):
        return Words(_FLAGS | {"0": 0, "1": 1}, "the rating is neither true nor false", numbers)
    if options.decimal != "auto":
        return numbers
    return replace(numbers, decimal=infer_decimal(sample, delimiter))
