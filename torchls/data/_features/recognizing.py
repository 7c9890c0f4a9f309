"""Decides from a column's name and cells what kind of feature it is."""

import dataclasses
import re
from collections import Counter

import numpy as np
import pyarrow as pa

from torchls.data._features.cells import (
    as_labels,
    as_numbers,
    as_texts,
    as_vectors,
    is_list,
    is_numeric,
    unit_of,
)
from torchls.data._features.columns import (
    Column,
    Embedding,
    Ignored,
    Labels,
    Number,
    hats,
    multi_hot,
)

_CODE_NAME = re.compile(r"(?:^|[\W_])(?i:id|code|zip|zipcode|postcode|isbn)\b|[a-z]I[dD]\b")
_PROSE_NAME = re.compile(r"(?i:title|name|description|overview|summary|url|link)\b")
_ZERO_PADDED = re.compile(r"0\d+")
_SAMPLE = 2000  # cells from which the unit of a column of text is told
_NUMERIC_SHARE = 0.9  # the other cells of such a column are gaps
_MOST_EXACT_KNOTS, _QUANTILE_KNOTS = 32, 9
_CROWD = 16  # more columns of measurements than this are an embedding
_MOST_RARE_LABELS = 128  # beyond it, the labels that only one id has are left out
_MOST_WORDS = 100  # a larger vocabulary makes words with spaces prose, and no list


def recognize(table: dict[str, pa.Array]) -> list[Column]:
    columns = [_recognize(name, cells) for name, cells in table.items()]
    measured = {each.name for each in columns if isinstance(each, Number) and len(each.knots) > 2}
    if len(measured) <= _CROWD:
        return columns
    return [
        dataclasses.replace(each, knots=[], shares=[], crowd=len(measured))
        if isinstance(each, Number) and each.name in measured
        else each
        for each in columns
    ]


def _recognize(name: str, cells: pa.Array) -> Column:
    if is_list(cells):
        holds_floats = pa.types.is_floating(cells.type.value_type)
        return (holds_floats and _embedding(name, cells)) or _labels(name, cells, "|")
    is_code = _CODE_NAME.search(name) is not None
    if is_numeric(cells.type) and not is_code:
        return _number(name, as_numbers(cells), "")
    texts = [text for text in as_texts(cells) if text is not None]
    if not texts:
        return Ignored(name, "it is empty")
    if _PROSE_NAME.search(name) and len(set(texts)) > len(texts) / 2:
        return Ignored(name, "a title or other free text")
    if pa.types.is_temporal(cells.type):
        return _number(name, as_numbers(cells, "date"), "date")
    if not is_code and (unit := _unit(texts)) is not None:
        numbers = as_numbers(cells, unit)
        if np.isfinite(numbers).sum() >= _NUMERIC_SHARE * len(texts):
            return _number(name, numbers, unit)
    return _labels(name, cells, _separator(texts))


def _unit(texts: list[str]) -> str | None:
    sample = texts[:: 1 + len(texts) // _SAMPLE]
    if sum(_ZERO_PADDED.fullmatch(text) is not None for text in sample) > len(sample) / 100:
        return None
    return Counter(map(unit_of, sample)).most_common(1)[0][0]


def _number(name: str, numbers: np.ndarray, unit: str) -> Column:
    known = numbers[~np.isnan(numbers)]
    knots = np.unique(known)
    if len(knots) < 2:
        return Ignored(name, "it does not vary")
    if len(knots) > _MOST_EXACT_KNOTS:
        knots = np.unique(np.quantile(known, np.linspace(0, 1, _QUANTILE_KNOTS)))
    largest = abs(known).max()  # keeps the squares from overflowing
    mean, spread = largest * (known / largest).mean(), largest * (known / largest).std()
    column = Number(name, unit, float(mean), float(spread), [], [])
    if len(knots) == 2 and len(known) == len(numbers):
        return column
    shares = hats(numbers, knots.tolist()).mean(0)
    return dataclasses.replace(column, knots=knots.tolist(), shares=shares.tolist())


def _embedding(name: str, cells: pa.Array) -> Column | None:
    width = int(cells.value_lengths().fill_null(0).to_numpy().max())
    if width == 0 or (vectors := as_vectors(cells, width)) is None:
        return None
    counts = np.isfinite(vectors).sum(0).clip(min=1)
    means = np.nansum(vectors, axis=0, dtype=np.float64) / counts
    spreads = np.sqrt(np.nansum(np.square(vectors - means), axis=0) / counts)
    if not spreads.any():
        return Ignored(name, "it does not vary")
    return Embedding(name, means.tolist(), np.where(spreads > 0, spreads, 1).tolist())


def _separator(texts: list[str]) -> str | None:
    """The first separator that is in several cells, and splits them into labels that recur."""
    for separator in "|;,/ ":
        if sum(separator in text for text in texts) < len(texts) / 20:
            continue
        counts = Counter(part.strip() for text in texts for part in text.split(separator))
        if separator in "/ ":  # these also stand inside labels, such as "New York"
            is_separator = len(counts) < min(len(set(texts)), _MOST_WORDS)
        else:
            is_separator = separator == "|" or _recurring_share(counts) > 0.5
        if is_separator:
            return separator
    return None


def _labels(name: str, cells: pa.Array, separator: str | None) -> Column:
    lists = as_labels(cells, separator)
    counts = Counter(label for cell in lists for label in cell)
    if not counts:
        return Ignored(name, "it is empty")
    if min(counts.values()) == len(lists):
        return Ignored(name, "it does not vary")
    if _recurring_share(counts) < 0.2:
        return Ignored(name, "nearly every id has its own, as with a title")
    least = 2 if len(counts) > _MOST_RARE_LABELS else 1
    labels = sorted(label for label, count in counts.items() if count >= least)
    indicators = multi_hot(lists, labels)
    shares = indicators.sum(axis=0) / np.count_nonzero(np.diff(indicators.indptr))
    if len(labels) == 1:  # a lone label is informative only through its gaps
        shares[:] = 0
    return Labels(name, separator, labels, shares.tolist())


def _recurring_share(counts: Counter[str]) -> float:
    return sum(count for count in counts.values() if count > 1) / counts.total()
