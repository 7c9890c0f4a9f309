"""Least squares and large-scale matrix factorization for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchls import _moved
from torchls._core import forks as _forks

if TYPE_CHECKING:
    from torchls import data, errors, linalg, nn, solvers, stats
    from torchls.completion import (
        ALS,
        EASE,
        SGD,
        Auto,
        Explanation,
        Gibbs,
        ImplicitALS,
        ItemKNN,
        MatrixFactorization,
        Recommender,
        TopItems,
        load,
    )
    from torchls.data import Ratings, read_ratings
    from torchls.solvers import (
        bounded_lstsq,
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
    "EASE",
    "SGD",
    "Auto",
    "Explanation",
    "Gibbs",
    "ImplicitALS",
    "ItemKNN",
    "MatrixFactorization",
    "Ratings",
    "Recommender",
    "TopItems",
    "bounded_lstsq",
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

_PACKAGES = ("data", "errors", "linalg", "nn", "solvers", "stats")


def _import_on_first_use(name: str) -> Any:
    """Importing torch takes seconds, which `torchls --help` should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'torchls' has no attribute {name!r}")
    if name in _PACKAGES:
        return importlib.import_module(f"torchls.{name}")
    home = "data" if "ratings" in name.lower() else "solvers" if "lstsq" in name else "completion"
    globals()[name] = getattr(importlib.import_module(f"torchls.{home}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # type checkers would otherwise accept any name
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_moved.install()
_forks.install()
