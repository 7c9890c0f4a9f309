"""The delimiter, the header and the start of the data, judged by a file's first lines."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from torchls.data._converting.names import plain_name, usual_role
from torchls.data._converting.numbers import Numbers, is_flag, looks_numeric, mostly
from torchls.data._converting.options import NO_COLUMN, Options
from torchls.data._converting.roles import MAX_UNNAMED_COLUMNS
from torchls.data._converting.times import looks_like_time
from torchls.data._reading.formats.layout import Layout, is_matrix
from torchls.data._reading.text.blocks import COMMENT_MARKS, Block
from torchls.data._reading.text.quoting import BLANKS, split_line
from torchls.errors import DataError

_DELIMITERS = ("::", "\t", ";", "|", ",", BLANKS)  # a tie goes to the earlier


def find_layout(block: Block, options: Options) -> Layout:
    lines = block.first_lines
    trials = [
        _Trial(lines, delimiter, options)
        for delimiter in ([options.delimiter] if options.delimiter else _DELIMITERS)
        if delimiter == BLANKS or any(delimiter in line for line in lines.values())
    ]
    if options.header is not False:
        for trial in trials:
            if (line := trial.line_of_known_names()) is not None:
                return trial.layout(line, has_header=True)
    if not (trials := [trial for trial in trials if trial.width]):
        raise DataError(
            f"{block.describe(min(lines, default=0))} does not divide into a user and an item; "
            "check that this is a ratings file, or set delimiter"
        )
    best = max(trials, key=_Trial.score)
    line = best.first_line_of_table()
    has_header = best.is_header(line) if options.header is None else options.header
    return best.layout(line, has_header=has_header)


class _Trial:
    """The sample as one delimiter divides it."""

    def __init__(self, lines: dict[int, str], delimiter: str, options: Options) -> None:
        self._delimiter, self._options = delimiter, options
        self._numbers = Numbers(options.decimal, options.missing)
        rows = {line: split_line(text, delimiter) for line, text in lines.items()}
        self._rows = {line: row for line, row in rows.items() if any(row)}

    @cached_property
    def width(self) -> int:
        return _usual_width(self._rows.values())

    def score(self) -> tuple[int, int]:
        """The right delimiter frees the most numbers, in the most lines of equal width."""
        rows = [r for r in self._rows.values() if len(r) == self.width and not _is_comment(r)]
        numbers = sum(looks_numeric(cell) for row in rows for cell in row)
        if self._delimiter == BLANKS:  # these also cut up the titles between other delimiters
            numbers -= sum(any(other in "".join(row) for other in _DELIMITERS) for row in rows)
        return numbers, len(rows)

    def line_of_known_names(self) -> int | None:
        chosen = {
            plain_name(column): role
            for role, column in self._options.chosen_columns().items()
            if isinstance(column, str) and column != NO_COLUMN and not looks_numeric(column)
        }
        found = None
        for line, row in self._rows.items():
            roles = {chosen.get(plain_name(cell)) or usual_role(cell) for cell in row}
            has_numbers = any(map(looks_numeric, row))
            if {"user", "item"} <= roles and ("value" in roles or not has_numbers):
                if self._delimiter != BLANKS and not _is_comment(row):
                    return line
                # This may be prose about users and items, with the real header still to come.
                if len(self._names(line)) == self.width:
                    found = line
            elif has_numbers and all(row) and len(row) == self.width and not _is_comment(row):
                break
        return found

    def first_line_of_table(self) -> int:
        """Skips titles and comments, but not what may be a damaged first row."""
        lines = [line for line, row in self._rows.items() if not _is_comment(row)]
        whole = next((line for line in lines if self._is_whole(self._rows[line])), lines[-1])
        if self.is_header(whole):
            return whole
        return next(line for line in lines if line == whole or not _is_title(self._rows[line]))

    def is_header(self, line: int) -> bool:
        """For names that are not the usual ones: do words stand above numbers?"""
        first, is_wide = self._rows[line], self._options.format == "wide"
        if len(first) != self.width:
            return False
        has_numbers = any(map(_is_quantity, first))
        if not has_numbers and any(map(_is_telling_name, first)):
            return True
        body = [row for n, row in self._rows.items() if n > line and len(row) == self.width]
        if not body or any(row[0] == first[0] for row in body):
            return False
        if _is_telling_name(first[0]) and usual_role(first[0]) == "user":
            return True
        if all(first[1:]) and all(row[0] for row in body) and not _is_quantity(first[0]):
            # Numbers can head the columns too, if the rest is plainly a table with row labels.
            is_numbered = first[1:] == list(map(str, range(self.width - 1)))
            if not first[0] and (is_wide or is_numbered or not has_numbers):
                return True
            needs_gaps = bool(first[0]) or self.width <= MAX_UNNAMED_COLUMNS
            is_table = self.width > 3 and not any(map(self._numbers.is_empty, first[1:]))
            if is_table and is_matrix(body, self._numbers, with_gaps=needs_gaps):
                return True
        heads_numbers = [
            not (_is_value(name) or self._numbers.is_empty(name))
            and mostly([cell for cell in column if not self._numbers.is_empty(cell)], _is_value)
            for name, *column in zip(first, *body, strict=True)
        ]
        if is_wide or self.width > MAX_UNNAMED_COLUMNS:
            return any(heads_numbers)
        return not has_numbers and (any(heads_numbers[2:]) or all(heads_numbers))

    def layout(self, line: int, *, has_header: bool) -> Layout:
        start = line + has_header
        body = [row for n, row in self._rows.items() if n >= start and not _is_comment(row)]
        names = self._names(line) if has_header else None
        width = len(names) if names else _usual_width(body)
        # Empty cells at the end of every line are no column, but an empty rating still is one.
        rows = [names] if names else [row for row in body if len(row) == width]
        while width > (2 if names else 3) and not any(row[width - 1] for row in rows):
            if names and any(len(row) >= width and row[width - 1] for row in body):
                break
            width -= 1
        sample = [row[:width] for row in body if len(row) >= width and not any(row[width:])]
        return Layout(self._delimiter, width, start, names and names[:width], sample)

    def _names(self, line: int) -> list[str]:
        row = self._rows[line]
        return row[1:] if self._delimiter == BLANKS and row[0] in COMMENT_MARKS else row

    def _is_whole(self, row: list[str]) -> bool:
        """A spreadsheet pads its title to the table's width."""
        return len(row) == self.width and (any(row[1:]) or looks_numeric(row[0]))


def _usual_width(rows: Iterable[list[str]]) -> int:
    """A row with a number in it counts for more than one that may be a title."""
    votes: Counter[int] = Counter()
    for row in rows:
        if len(row) > 1 and not _is_comment(row):
            votes[len(row)] += 2 + any(map(looks_numeric, row))
    return max(votes, key=votes.__getitem__, default=0)


def _is_comment(row: list[str]) -> bool:
    """The row `#tag,book,5` is not."""
    return row[0] in COMMENT_MARKS or (row[0].startswith(COMMENT_MARKS) and not _is_rating(row))


def _is_rating(row: list[str]) -> bool:
    return len(row) > 2 and " " not in row[0] and looks_numeric(row[2])


def _is_title(row: list[str]) -> bool:
    """For rows that do not fit the table. Two bare words could be a pair that lacks its rating."""
    is_pair = len(row) == 2 and all(row) and " " not in "".join(row)
    return not (looks_numeric(row[0]) or is_pair or _is_rating(row))


def _is_quantity(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_time(cell)


def _is_value(cell: str) -> bool:
    """Not `y` and `n`, which are names more often than flags."""
    return _is_quantity(cell) or (len(cell) > 1 and is_flag(cell))


def _is_telling_name(cell: str) -> bool:
    """Names as short as `u` and `i` could well be ids."""
    return len(cell) > 3 and usual_role(cell) is not None
