"""Least squares and large-scale matrix factorization for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchls import _moved
from torchls._core import forks as _forks

if TYPE_CHECKING:
    from torchls import data as data
    from torchls import errors as errors
    from torchls import linalg as linalg
    from torchls import nn as nn
    from torchls import solvers as solvers
    from torchls import stats as stats
    from torchls.completion import ALS as ALS
    from torchls.completion import EASE as EASE
    from torchls.completion import SGD as SGD
    from torchls.completion import Auto as Auto
    from torchls.completion import Blend as Blend
    from torchls.completion import Explanation as Explanation
    from torchls.completion import Gibbs as Gibbs
    from torchls.completion import ImplicitALS as ImplicitALS
    from torchls.completion import ItemKNN as ItemKNN
    from torchls.completion import ListMetrics as ListMetrics
    from torchls.completion import MatrixFactorization as MatrixFactorization
    from torchls.completion import Popular as Popular
    from torchls.completion import Recommender as Recommender
    from torchls.completion import TopItems as TopItems
    from torchls.completion import backtest as backtest
    from torchls.completion import evaluate_lists as evaluate_lists
    from torchls.completion import load as load
    from torchls.data import Ratings as Ratings
    from torchls.data import read_ratings as read_ratings
    from torchls.solvers import bounded_lstsq as bounded_lstsq
    from torchls.solvers import data_lstsq as data_lstsq
    from torchls.solvers import generalized_lstsq as generalized_lstsq
    from torchls.solvers import indefinite_lstsq as indefinite_lstsq
    from torchls.solvers import lstsq as lstsq
    from torchls.solvers import restricted_lstsq as restricted_lstsq
    from torchls.solvers import sketched_lstsq as sketched_lstsq
    from torchls.solvers import total_lstsq as total_lstsq
    from torchls.solvers import two_sided_lstsq as two_sided_lstsq

__version__ = "0.1.0"

_PACKAGES = ("data", "errors", "linalg", "nn", "solvers", "stats")
_EXPORTS = {
    "completion": (
        "ALS",
        "EASE",
        "SGD",
        "Auto",
        "Blend",
        "Explanation",
        "Gibbs",
        "ImplicitALS",
        "ItemKNN",
        "ListMetrics",
        "MatrixFactorization",
        "Popular",
        "Recommender",
        "TopItems",
        "backtest",
        "evaluate_lists",
        "load",
    ),
    "data": ("Ratings", "read_ratings"),
    "solvers": (
        "bounded_lstsq",
        "data_lstsq",
        "generalized_lstsq",
        "indefinite_lstsq",
        "lstsq",
        "restricted_lstsq",
        "sketched_lstsq",
        "total_lstsq",
        "two_sided_lstsq",
    ),
}
_PACKAGE_OF = {name: package for package, names in _EXPORTS.items() for name in names}


def _import_on_first_use(name: str) -> Any:
    """Importing torch takes seconds, which `torchls --help` should not wait for."""
    if name in _PACKAGES:
        return importlib.import_module(f"torchls.{name}")
    if name not in _PACKAGE_OF:
        raise AttributeError(f"module 'torchls' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"torchls.{_PACKAGE_OF[name]}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # type checkers read the imports above, and would otherwise accept any name
    __all__ = sorted([*_PACKAGES, *_PACKAGE_OF])
    __getattr__ = _import_on_first_use


def __dir__() -> list[str]:
    return [*_PACKAGES, *_PACKAGE_OF, "__version__"]


_moved.install()
_forks.install()
