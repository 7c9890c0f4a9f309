"""Least squares and large-scale matrix factorization for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchls import data, errors, linalg, nn, solvers, stats
    from torchls.completion._als import ALS
    from torchls.completion._gibbs import Gibbs
    from torchls.completion._implicit import ImplicitALS
    from torchls.completion._model import MatrixFactorization, load
    from torchls.completion._sgd import SGD
    from torchls.data import Ratings, read_ratings
    from torchls.solvers import (
        data_lstsq,
        generalized_lstsq,
        indefinite_lstsq,
        lstsq,
        restricted_lstsq,
        sketched_lstsq,
        total_lstsq,
        two_sided_lstsq,
    )

__version__ = "0.1.0"

__all__ = [
    "ALS",
    "SGD",
    "Gibbs",
    "ImplicitALS",
    "MatrixFactorization",
    "Ratings",
    "data",
    "data_lstsq",
    "errors",
    "generalized_lstsq",
    "indefinite_lstsq",
    "linalg",
    "load",
    "lstsq",
    "nn",
    "read_ratings",
    "restricted_lstsq",
    "sketched_lstsq",
    "solvers",
    "stats",
    "total_lstsq",
    "two_sided_lstsq",
]

_HOMES = {
    "ALS": "completion._als",
    "Gibbs": "completion._gibbs",
    "ImplicitALS": "completion._implicit",
    "MatrixFactorization": "completion._model",
    "Ratings": "data",
    "SGD": "completion._sgd",
    "load": "completion._model",
    "read_ratings": "data",
} | {name: "solvers" for name in __all__ if name.endswith("lstsq")}


def _import_on_first_use(name: str) -> Any:
    """Importing torch takes seconds, which `torchls --help` should not wait for."""
    if name in _HOMES:
        value = getattr(importlib.import_module(f"torchls.{_HOMES[name]}"), name)
    elif name in __all__:
        value = importlib.import_module(f"torchls.{name}")
    else:
        raise AttributeError(f"module 'torchls' has no attribute {name!r}")
    globals()[name] = value
    return value


if not TYPE_CHECKING:  # type checkers would otherwise accept any name
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
