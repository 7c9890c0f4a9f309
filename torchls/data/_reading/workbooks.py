"""A sheet of an .xlsx workbook as tab-separated text, which is then read like any other."""

import codecs
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import IO, Any

from torchls.data._converting.names import usual_role
from torchls.data._converting.typed import as_text
from torchls.errors import DataError

_TITLE_ROWS = 20
_HELD_BYTES = 16 << 20  # more text than this goes to a temporary file


@contextmanager
def sheet_as_text(
    name: str, workbook: IO[bytes], choose: Callable[[list[str], list[str]], str]
) -> Iterator[IO[bytes]]:
    """`choose` gets the visible sheets that hold anything, and those headed like ratings."""
    import openpyxl

    with tempfile.SpooledTemporaryFile(_HELD_BYTES) as text:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
                with closing(openpyxl.load_workbook(workbook, True, data_only=True)) as book:
                    sheets = {sheet.title: sheet for sheet in book.worksheets if _is_in_use(sheet)}
                    headed = [title for title, sheet in sheets.items() if _has_usual_names(sheet)]
                    _write(sheets[choose(list(sheets), headed)], text)
        except DataError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            raise DataError(
                f"{name} is a damaged workbook ({error}); save its sheet as CSV"
            ) from None
        text.seek(0)
        yield text


def _is_in_use(sheet: Any) -> bool:
    sheet.reset_dimensions()  # some programs declare a wrong size
    cells = (cell for row in sheet.iter_rows(values_only=True) for cell in row)
    return sheet.sheet_state == "visible" and any(cell is not None for cell in cells)


def _has_usual_names(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=_TITLE_ROWS, values_only=True)
    return any({"user", "item"} <= {usual_role(str(cell)) for cell in row} for row in rows)


def _write(sheet: Any, text: IO[bytes]) -> None:
    text.write(codecs.BOM_UTF8)
    width = 0
    for row in sheet.iter_rows():
        cells = list(map(_cell_text, row))
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        line = "\t".join(cells + [""] * (width - len(cells))) if cells else ""
        text.write(line.encode(errors="replace") + b"\n")


def _cell_text(cell: Any) -> str:
    if (value := cell.value) is None:
        return ""
    if isinstance(value, str):
        value = re.sub(r"[\t\r\n]", " ", value)
        return '"{}"'.format(value.replace('"', '""')) if '"' in value else value
    if type(value) is int and re.fullmatch("0+", cell.number_format):  # shown with leading zeros
        return str(value).zfill(len(cell.number_format))
    return as_text(value)
