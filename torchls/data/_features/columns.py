"""The ways in which a feature column becomes numbers. Model files store these classes' fields."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from torchls.data._features.cells import as_labels, as_numbers, as_vectors
from torchls.errors import DataError

_FARTHEST = 4.0  # standard deviations, so that an outlier cannot carry a prediction away
_MOST_DENSE_LABELS = 128


class Block(NamedTuple):
    """Numbers whose coefficients share a penalty. Dense ones are centred, and a gap is zero."""

    group: str
    numbers: np.ndarray | csr_array


@dataclass(frozen=True)
class Number:
    """A straight line, and for what is not straight, a piecewise linear curve through `knots`."""

    kind: ClassVar[str] = "number"
    name: str
    unit: str
    mean: float
    spread: float
    knots: list[float]
    shares: list[float]  # of the knots, and then of the gaps
    crowd: int = 1  # so many columns are taken together, as an embedding's are

    @property
    def width(self) -> int:
        return 1 + len(self.shares)

    def describe(self) -> str:
        kind = {"": "number", "date": "date"}.get(self.unit, f"number in {self.unit}")
        gaps = self.shares[-1] if self.shares else 0
        return f"{kind}, {gaps:.1%} missing" if gaps else kind

    def blocks(self, cells: pa.Array) -> list[Block]:
        numbers = as_numbers(cells, self.unit)
        line = _standardized(numbers[:, None], self.mean, self.spread, self.crowd)
        if not self.knots:
            return [Block("numbers" if self.crowd > 1 else f"line of {self.name}", line)]
        curve = hats(numbers, self.knots) - self.shares
        return [Block(f"line of {self.name}", line), Block(f"curve of {self.name}", curve)]


@dataclass(frozen=True)
class Labels:
    """A category, or with a `separator` a list of them. A label that is not listed is left out."""

    kind: ClassVar[str] = "labels"
    name: str
    separator: str | None
    labels: list[str]
    shares: list[float]

    @property
    def width(self) -> int:
        return len(self.labels)

    def describe(self) -> str:
        if self.separator is None:
            return f"category of {len(self.labels):,} labels"
        return f"list of {len(self.labels):,} labels, separated by {self.separator!r}"

    def blocks(self, cells: pa.Array) -> list[Block]:
        indicators = multi_hot(as_labels(cells, self.separator), self.labels)
        if len(self.labels) > _MOST_DENSE_LABELS:
            return [Block(f"labels of {self.name}", indicators)]
        present = np.diff(indicators.indptr)[:, None] > 0
        return [Block(f"labels of {self.name}", (indicators.toarray() - self.shares) * present)]


@dataclass(frozen=True)
class Embedding:
    kind: ClassVar[str] = "embedding"
    name: str
    means: list[float]
    spreads: list[float]

    @property
    def width(self) -> int:
        return len(self.means)

    def describe(self) -> str:
        return f"embedding of {len(self.means):,} numbers"

    def blocks(self, cells: pa.Array) -> list[Block]:
        if (vectors := as_vectors(cells, len(self.means))) is None:
            raise DataError(
                f"the feature {self.name!r} must hold {len(self.means):,} numbers for each id, as "
                "it did in training"
            )
        numbers = _standardized(vectors, self.means, self.spreads, len(self.means))
        return [Block(f"embedding {self.name}", numbers)]


@dataclass(frozen=True)
class Ignored:
    kind: ClassVar[str] = "ignored"
    width: ClassVar[int] = 0
    name: str
    reason: str

    def describe(self) -> str:
        return f"ignored: {self.reason}"


Column = Number | Labels | Embedding | Ignored


def from_rule(kind: str, reading: str, width: int, **fields: Any) -> Number | Labels | Embedding:
    return {each.kind: each for each in (Number, Labels, Embedding)}[kind](**fields)


def hats(numbers: np.ndarray, knots: list[float]) -> np.ndarray:
    """[numbers, knots + 1]: each number shared between the knots around it, and then the gaps."""
    places = np.interp(numbers, knots, np.arange(len(knots)))
    shared = np.nan_to_num(1 - abs(places[:, None] - np.arange(len(knots)))).clip(min=0)
    return np.column_stack([shared, np.isnan(numbers)])


def multi_hot(cells: list[list[str]], labels: list[str]) -> csr_array:
    """[cells, labels], with rows of length 1 or 0."""
    place_of = {label: place for place, label in enumerate(labels)}
    places = [[place_of[label] for label in cell if label in place_of] for cell in cells]
    counts = np.array([len(cell) for cell in places], dtype=np.int64)
    columns = np.array([place for cell in places for place in cell], dtype=np.int64)
    values = np.repeat(counts.clip(min=1) ** -0.5, counts)
    return csr_array((values, columns, np.append(0, counts.cumsum())), (len(cells), len(labels)))


def _standardized(
    numbers: np.ndarray, mean: float | list[float], spread: float | list[float], crowd: int
) -> np.ndarray:
    scores = (numbers - np.asarray(mean, numbers.dtype)) / np.asarray(spread, numbers.dtype)
    return np.nan_to_num(scores, copy=False).clip(-_FARTHEST, _FARTHEST) * crowd**-0.5
