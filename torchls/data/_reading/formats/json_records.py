"""JSON: a record on each line, or an array of records. Keys are the names of the columns."""

import ast
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.options import Options
from torchls.data._converting.roles import MAX_UNNAMED_COLUMNS, choose_roles, naming
from torchls.data._converting.typed import as_text, is_gap, sample_of
from torchls.data._reading.chunks import Task, block_tasks
from torchls.data._reading.faults import Faults
from torchls.data._reading.text.blocks import MAX_LINE_BYTES, Block, Text
from torchls.data._reading.text.splitting import Cells
from torchls.data._report import Report
from torchls.errors import DataError

Record = dict[str, Any]

_SAMPLE_RECORDS = _MOST_KEYS = 1000
_OPENING = re.compile(r"""\s*(\[\s*[\[{\]]\s*["\d}]|\[\s*\]|\{\s*u?(["']).*?\2\s*:)""")
_ARRAY = re.compile(r'\s*(\{\s*"(data|records|rows|results|ratings|reviews|events)"\s*:\s*)?\[')
_RECORD_START = re.compile(r"[^\s,\[\]}]")
_ARROW_TYPES = {str: pa.string(), bool: pa.bool_(), int: pa.int64(), float: pa.float64()}


class _Records(Block):
    """Records of an array, each put on a line."""

    def describe(self, line: int) -> str:
        return super().describe(line).replace(f"{self.source}, line", f"{self.source}, record", 1)


def is_json(text: Text) -> bool:
    return _OPENING.match(_opening(text)) is not None


def json_tasks(name: str, text: Text, options: Options, report: Report) -> Iterator[Task]:
    report.format = "json"
    if (first := next(blocks := _blocks(name, text), None)) is None:
        return iter(())
    top = _by_key(_records(first, faults := Faults(first), _SAMPLE_RECORDS).values())
    if not top:
        raise DataError(f"{faults.describe_first() or name}; each record needs a user and an item")
    is_one_object = first.size == 1 and len(top) > MAX_UNNAMED_COLUMNS
    with naming(name + " (one record; pandas writes more with orient='records')" * is_one_object):
        roles = choose_roles(sample_of(list(top), list(top.values())), options, report)
    keys = {role: list(top)[position] for role, position in roles.items()}
    schema = _schema({role: (key, top[key]) for role, key in keys.items()})

    def split(block: Block, typed: bool) -> Cells:
        return (schema and _split_regular(block, keys, schema)) or _split_any(block, keys)

    return block_tasks(chain([first], blocks), split, options, None)


def json_columns(name: str, text: Text) -> dict[str, list[Any]]:
    """All of a small file."""
    records: list[Record] = []
    for block in _blocks(name, text):
        records += _records(block, faults := Faults(block)).values()
        if faults.count:
            raise DataError(f"{faults.describe_first()}; correct it")
    return _by_key(records)


def _opening(text: Text) -> str:
    return re.sub(r"\A(\s*(#|//|```).*\n)+", "", text.opening)


def _blocks(name: str, text: Text) -> Iterator[Block]:
    if _ARRAY.match(_opening(text)) or re.match(r"\s*\{\s*[\r\n]", _opening(text)):
        return _one_on_each_line(name, text)
    return text.blocks()


def _one_on_each_line(name: str, text: Text) -> Iterator[Block]:
    """A piece at a time, so that a long array needs no more memory than as many lines."""
    array, decoder = _ARRAY.match(_opening(text)), json.JSONDecoder(strict=False)
    pending, number, problem, opened, closed = "", 1, "it is too long", array is None, False
    for piece in text.pieces():
        if not opened:
            _, bracket, piece = piece.partition("[")
            opened = bool(bracket)
        pending += piece
        lines, end = [], 0
        while (start := _start_of_record(pending, end)) < len(pending):
            try:
                end = decoder.raw_decode(pending, start)[1]
            except (ValueError, RecursionError) as error:
                problem = getattr(error, "msg", str(error))
                break
            lines.append(pending[start:end].replace("\n", " "))
        closed = "]" in pending[end:start] or (closed and not lines)
        pending = pending[start:]
        if lines:
            yield _Records(name, number, "\n".join([*lines, ""]).encode())
        number += len(lines)
        if len(pending) > MAX_LINE_BYTES:
            break
    if pending or (array and not closed):
        raise DataError(
            f"{name}, record {number} ({pending[:60]!r}) is no valid JSON "
            f"({problem if pending else 'the array is not closed'}); correct it"
        )


def _start_of_record(text: str, position: int) -> int:
    found = _RECORD_START.search(text, position)
    return found.start() if found else len(text)


def _records(block: Block, faults: Faults, most: int | None = None) -> dict[int, Record]:
    """By line. The keys of inner records are joined to their own: `user.id`."""
    records, bad = {}, []
    for number, line in enumerate(block.text.decode().split("\n", most or -1)[:-1]):
        if isinstance(record := _parsed(line), dict):
            records[number] = _flattened(record)
        elif line.strip():
            bad.append(number)
    faults.add(np.array(bad, dtype=int), "it is no JSON record")
    return records


def _parsed(line: str) -> Any:
    """Some review dumps were written with Python's `repr`."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(line.strip().removesuffix(","))
    return None


def _flattened(record: Record) -> Record:
    flat: Record = {}
    for key, entry in record.items():
        if isinstance(entry, dict):
            flat |= {f"{key}.{inner}": value for inner, value in entry.items()}
        else:
            flat[str(key)] = entry
    return flat


def _by_key(records: Iterable[Record]) -> dict[str, list[Any]]:
    rows = list(records)
    keys = list(dict.fromkeys(chain.from_iterable(rows)))[:_MOST_KEYS]
    return {key: [row.get(key) for row in rows] for key in keys}


def _schema(columns: Mapping[str, tuple[str, list[Any]]]) -> pa.Schema | None:
    """For pyarrow, if the first records have one plain type in each of the columns."""
    fields = []
    for role, (key, entries) in columns.items():
        kinds = set(map(type, entries)) - {type(None)}
        if role in ("user", "item") and kinds - {int, str}:
            return None
        if kinds == {int, float} or (kinds == {int} and role in ("value", "weight")):
            kinds = {float}
        if "." in key or len(kinds) != 1 or not kinds <= _ARROW_TYPES.keys():
            return None
        fields.append((key, _ARROW_TYPES[kinds.pop()]))
    return pa.schema(fields)


def _split_regular(block: Block, keys: Mapping[str, str], schema: pa.Schema) -> Cells | None:
    import pyarrow.json

    if not block.text.startswith(b"{") or block.text.count(b"\n{") != block.size - 1:
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(block.text),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.text) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.size:
        return None
    columns = {role: table[key].combine_chunks() for role, key in keys.items()}
    for role, column in columns.items():
        if column.type in (pa.string(), pa.bool_()):
            columns[role] = pc.utf8_trim_whitespace(column.cast(pa.string()))
    return Cells(columns, np.arange(len(table)), Faults(block))


def _split_any(block: Block, keys: Mapping[str, str]) -> Cells:
    """The slow way, which gives text, and a row for each item of a record that lists several."""
    records = _records(block, faults := Faults(block))
    rows: list[tuple[Any, ...]] = []
    lines, bad = [], []
    for line, record in records.items():
        entries = [record.get(key) for key in keys.values()]
        size = len(items) if isinstance(items := record.get(keys["item"]), list) else 1
        listed = [entry if isinstance(entry, list) else [entry] * size for entry in entries]
        is_flat = not any(isinstance(entry, list | dict) for entry in chain(*listed))
        if is_flat and all(len(each) == size for each in listed):
            rows += zip(*listed, strict=True)
            lines += [line] * size
        else:
            bad.append(line)
    faults.add(np.array(bad, dtype=int), "it has lists that do not match its items")
    columns = {
        role: pa.array([_cell(row[n]) for row in rows], pa.string()) for n, role in enumerate(keys)
    }
    return Cells(columns, np.array(lines, dtype=int), faults)


def _cell(entry: Any) -> bytes:
    """Half of a surrogate pair, which JSON allows, is no UTF-8."""
    return b"" if is_gap(entry) else as_text(entry).encode(errors="backslashreplace")
