"""Files that give each item a title."""

import re
from typing import Any

import numpy as np

from torchls.data._converting.names import plain_name, usual_role
from torchls.data._ids import RawId, integers_if_plain
from torchls.data._reading.sources import TITLES, open_sources
from torchls.data._reading.text.blocks import COMMENT_MARKS, Text
from torchls.data._reading.text.quoting import quoted_once, split_line
from torchls.errors import DataError

_DELIMITER = re.compile(r"::|[\t;|,]")
_TITLE_NAME = re.compile(r"(movie|film|book|item|product|track|song|artist|game)?(title|name)")
_NETFLIX_LINE = re.compile(r"\d+,(\d{4}|NULL),.")


def read(path: Any, encoding: str | None) -> dict[RawId, str]:
    titles: dict[str, str] = {}
    for source in open_sources(path, TITLES):
        text = b"".join(
            block.text for block in quoted_once(Text(source, encoding).blocks())
        ).decode()
        lines = [line.strip() for line in text.split("\n")]
        titles |= _parse([line for line in lines if line and not line.startswith(COMMENT_MARKS)])
    if not titles:
        raise DataError(f"{path} holds no titles; each line needs an item's id and its title")
    ids = integers_if_plain(np.array(list(titles), dtype=object)).tolist()
    return dict(zip(ids, titles.values(), strict=True))


def _parse(lines: list[str]) -> dict[str, str]:
    # The first delimiter of a line ends the id. Any later one may be part of the title.
    found = [match[0] for line in lines[:100] if (match := _DELIMITER.search(line))]
    if not found:
        return {}
    delimiter = max(dict.fromkeys(found), key=found.count)
    lines = [line for line in lines if delimiter in line]
    header = split_line(lines[0], delimiter)
    if columns := _named_columns(header):
        lines, width = lines[1:], len(header)
    elif all(map(_NETFLIX_LINE.match, lines[:100])):
        columns, width = (0, 2), 3
    else:
        columns, width = (0, 1), min(len(split_line(line, delimiter)) for line in lines[:100])
    id_column, title_column = columns
    titles = {}
    for line in lines:
        cells = split_line(line, delimiter)
        if len(cells) > width == title_column + 1:  # a last column whose delimiters lack quotes
            cells[title_column] = line.split(delimiter, title_column)[-1].strip(delimiter + " ")
        if len(cells) > max(columns) and cells[id_column] and cells[title_column]:
            titles[cells[id_column]] = cells[title_column]
    return titles


def _named_columns(header: list[str]) -> tuple[int, int] | None:
    titles = [n for n, name in enumerate(header) if _TITLE_NAME.fullmatch(plain_name(name))]
    others = [n for n in range(len(header)) if n not in titles]
    ids = [n for n in others if plain_name(header[n]) == "id" or usual_role(header[n]) == "item"]
    if titles and others and not header[0].isdigit():
        return (ids or others)[0], titles[0]
    return (0, 1) if ids == [0] and len(header) > 1 else None
