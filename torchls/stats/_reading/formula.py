"""A formula and a data frame as X and y, through formulaic."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchls.errors import InputError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, column_labels, refuse_gaps

_QUOTED = re.compile(r"""`(.+?)`|\bQ\(["'](.+?)["']\)""")
# Text and quoted names are passed over, and so are attributes, functions and keywords.
_NAME = re.compile(r"""`.*?`|'.*?'|".*?"|(?<![\w.])([^\W\d]\w*)\b(?!\(|=[^=])""")
# Products of narrow integers would overflow, and formulaic reads any objects as categories.
_DTYPES = dict.fromkeys(["floating", "mixed-integer-float", "decimal"], "float64")
_DTYPES |= {"integer": "int64", "boolean": "bool", "string": "object"}


@dataclasses.dataclass(frozen=True)
class Encoding:
    """Makes X of new rows, with the categories, centres and knots of the fitted ones."""

    spec: Any  # formulaic's
    variables: tuple[str, ...]

    def design(self, data: ArrayLike) -> ArrayLike:
        frame = _plain(select(as_frame("X", data), self.variables), "X")
        for factor, (_, state) in self.spec.encoder_state.items():
            self._check_kind(frame, factor, state.get("categories"))
        with _clear_errors():
            return self.spec.get_model_matrix(frame).__wrapped__

    def _check_kind(self, frame: ArrayLike, factor: str, categories: list | None) -> None:
        for name in self.variables:
            values = frame[name]
            if categories is None and factor == name and values.dtype.kind == "O":
                raise InputError(f"the column {name!r} was fitted as numbers; convert it to them")
            if categories and re.fullmatch(
                rf"{re.escape(name)}|C\({re.escape(name)}[,)].*", factor
            ):
                unseen = values[~values.isin(categories)].unique().tolist()
                if unseen:
                    raise InputError(
                        f"the column {name!r} holds {unseen[:5]}, for which the fit has no "
                        "coefficient; drop such rows, or replace the value by a fitted one"
                    )


def parse(formula: str, frame: ArrayLike) -> tuple[Any, tuple[str, ...]]:
    """The formula, and the columns that it reads."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ age + city', not {formula!r}")
    with _clear_errors():
        available = {"__formulaic_variables_available__": list(frame.columns)}  # what "." means
        parsed = _formulaic().Formula(formula, _context=available)
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, _formulaic().SimpleFormula) and len(side) for side in sides):
        raise InputError(f"formula must have the form 'y ~ age + city', not {formula!r}")
    return parsed, tuple(dict.fromkeys(name for side in sides for name in _variables(side, frame)))


def encode(parsed: Any, frame: ArrayLike) -> tuple[ArrayLike, ArrayLike, Encoding]:
    """X, y, and how to make X again."""
    frame = _plain(frame, "data")
    for name in (factor.expr for factor in _factors(parsed.rhs)):
        if name in frame and frame[name].dtype.kind in "Mm":
            raise InputError(
                f"the column {name!r} holds times; make them numbers, or write C({name})"
            )
    first, *others = _factors(parsed.lhs)
    with _clear_errors():
        X = parsed.rhs.get_model_matrix(frame, na_action="ignore")
        if first.expr in frame and not others:
            y = frame[first.expr]
        else:
            sides = parsed.lhs.get_model_matrix(frame, na_action="ignore")
            kinds = [kind.value for kind, _ in sides.model_spec.encoder_state.values()]
            # A column for each class would pass for a binomial's successes and failures.
            y = sides.idxmax(axis=1) if "categorical" in kinds else sides.__wrapped__
    return X.__wrapped__, y, Encoding(X.model_spec, tuple(_variables(parsed.rhs, frame)))


def as_frame(name: str, data: ArrayLike) -> ArrayLike:
    """A pandas frame, from any table, a mapping of columns, or one row."""
    _formulaic()
    import pandas

    if isinstance(data, pandas.Series):
        data = data.to_frame().T
    elif isinstance(data, Mapping):
        columns = {key: _as_column(values) for key, values in data.items()}
        try:
            is_row = all(np.ndim(values) == 0 for values in columns.values())
            data = pandas.DataFrame(columns, index=[0] if is_row else None)
        except ValueError as error:
            raise ShapeError(
                f"the columns of {name} must be equally long vectors ({error})"
            ) from None
    elif not isinstance(data, pandas.DataFrame):
        if column_labels(data) is None or not hasattr(data, "__arrow_c_stream__"):
            raise InputError(
                f"a formula reads columns by name, so {name} must be a data frame or a dict of "
                f"columns, not {type(data).__name__}"
            )
        import pyarrow

        data = pyarrow.table(data).to_pandas()
    return data.set_axis(list(map(str, data.columns)), axis=1)


def select(frame: ArrayLike, names: tuple[str, ...]) -> ArrayLike:
    labels = list(frame.columns)
    for name in names:
        if labels.count(name) != 1:
            trouble = "is the name of several columns" if name in labels else "is not a column"
            raise ShapeError(f"{name!r} {trouble}; the data has {labels}")
    return frame[list(names)]


def _formulaic() -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("formulas need formulaic; pip install 'torchls[formula]'") from error
    return formulaic


def _as_column(values: ArrayLike) -> ArrayLike:
    return values.numpy(force=True) if hasattr(values, "requires_grad") else values


def _factors(side: Any) -> list[Any]:
    return [factor for term in side for factor in term.factors]


def _variables(side: Any, frame: ArrayLike) -> list[str]:
    """formulaic's own list misses the arguments of transforms such as `poly`."""
    names: list[str] = []
    for factor in _factors(side):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        else:
            names += map("".join, _QUOTED.findall(factor.expr))
            names += [name for name in _NAME.findall(factor.expr) if name and name in frame]
    return list(dict.fromkeys(names))


def _plain(frame: ArrayLike, name: str) -> ArrayLike:
    """With no gaps, wide numbers, text as objects, and only the categories that occur."""
    import pandas

    columns = {}
    for label, values in frame.reset_index(drop=True).items():
        refuse_gaps(f"the column {label!r} of {name}", values)
        kind = pandas.api.types.infer_dtype(values)
        if kind == "categorical":
            values = values.cat.remove_unused_categories()
        elif kind in _DTYPES:
            values = values.astype(_DTYPES[kind])
        columns[label] = values
    return pandas.DataFrame(columns, index=pandas.RangeIndex(len(frame)))


@contextlib.contextmanager
def _clear_errors() -> Iterator[None]:
    errors = _formulaic().errors
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):  # NaN is refused by name later
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except errors.DataMismatchWarning as error:
        cause = str(error).partition(". They")[0]
        raise InputError(f"{cause}; drop such rows, or replace those values") from None
    except (errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"the formula cannot be applied: {error}\nIt sees the data's columns, np and "
            "formulaic's functions; put other values in a column, and odd names in `backticks`"
        ) from None
