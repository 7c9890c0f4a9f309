"""One read from start to end: recognise each source's format, run its tasks, collect them."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch

from torchls.data._converting.names import TIME_NAME, plain_name, usual_role
from torchls.data._converting.options import Options
from torchls.data._converting.roles import is_wanted
from torchls.data._preparing.array_file import MAGIC
from torchls.data._ratings import Ratings
from torchls.data._reading.chunks import Chunk, Task
from torchls.data._reading.collect import Collector
from torchls.data._reading.formats.delimited import delimited_tasks
from torchls.data._reading.formats.json_records import is_json, json_tasks
from torchls.data._reading.formats.lists import find_lists, list_tasks
from torchls.data._reading.formats.matrix_market import is_matrix_market, matrix_market_tasks
from torchls.data._reading.formats.netflix import is_netflix, netflix_tasks
from torchls.data._reading.formats.parquet import parquet_tasks
from torchls.data._reading.sources import RATINGS, Source, open_sources
from torchls.data._reading.text.blocks import Text
from torchls.data._reading.text.quoting import quoted_once
from torchls.data._report import Report
from torchls.errors import DataError

_MAX_THREADS = 8  # beyond these, the one thread that reads the bytes cannot keep up


def read(path: Any, options: Options, collector: Any = None) -> Ratings:
    """Another `collector`, with the `add` and `finish` of `Collector`, may keep them elsewhere."""
    reports: list[Report] = []
    collector = collector or Collector(options)
    threads = min(torch.get_num_threads(), _MAX_THREADS)
    with closing(open_sources(path, RATINGS)) as sources, ThreadPoolExecutor(threads) as pool:
        tasks = (task for source in sources for task in _tasks(source, options, reports))
        chunks = _run_in_order(tasks, pool, 2 * threads) if threads > 1 else (t() for t in tasks)
        for chunk in chunks:
            collector.add(chunk)
        report = next((report for report in reports if report.columns), reports[0])
        return collector.finish(_name(path), report, pool)


def _tasks(source: Source, options: Options, reports: list[Report]) -> Iterator[Task]:
    reports.append(report := Report("delimited"))
    if source.head.startswith(MAGIC):
        raise DataError(f"{source.name} is prepared; give it alone, uncompressed, and by its path")
    if options.format == "parquet" or (options.format == "auto" and source.head[:4] == b"PAR1"):
        yield from parquet_tasks(source, options, report)
        return
    text, automatic = Text(source, options.encoding), options.format == "auto"
    if source.is_sheet:
        options = replace(options, delimiter="\t")
    if options.format == "json" or (automatic and is_json(text)):
        yield from json_tasks(source.name, text, options, report)
    elif (first := next(blocks := quoted_once(text.blocks()), None)) is None:
        return
    elif options.format == "matrix-market" or (automatic and is_matrix_market(first)):
        yield from matrix_market_tasks(first, blocks, options, report)
    elif options.format == "netflix" or (automatic and is_netflix(first)):
        yield from netflix_tasks(first, blocks, options, report)
    elif layout := find_lists(first, options):
        yield from list_tasks(first, blocks, layout, options, report)
    else:
        yield from delimited_tasks(first, blocks, options, report)
    report.encoding = text.encoding
    for name in source.partition:
        role = usual_role(name) or ("time" if TIME_NAME.fullmatch(plain_name(name)) else "value")
        if is_wanted(name, options) and role not in report.columns and not options.pairs_only:
            options.warn_once(
                "partition",
                f"only Parquet takes columns from the names of folders, so {name} is not read "
                f"from those of {source.name}; write it into the files if it is needed",
            )
    if source.is_sheet:
        report.encoding = report.delimiter = None
        report.format = report.format.replace("delimited", "workbook")


def _run_in_order(tasks: Iterable[Task], pool: Executor, ahead: int) -> Iterator[Chunk]:
    """Only a few tasks wait at any time, which bounds the text in memory."""
    waiting: deque[Future[Chunk]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(task))
            if len(waiting) > ahead:
                yield waiting.popleft().result()
    except DataError:
        yield from (future.result() for future in waiting)  # an earlier error comes first
        raise
    yield from (future.result() for future in waiting)


def _name(path: Any) -> str:
    if isinstance(path, list | tuple):
        return _name(path[0]) + " (with the rest)" * (len(path) > 1)
    return "standard input" if path == "-" else str(path)
