"""Least-squares problems as differentiable functions."""

from torchls.solvers._bounded import bounded_lstsq
from torchls.solvers._descent import descent_lstsq
from torchls.solvers._factorization import Factorization
from torchls.solvers._lstsq import factorize, lstsq
from torchls.solvers._operator import LinearOperator
from torchls.solvers._result import LstsqResult
from torchls.solvers._variants.augmented import AugmentedResult, minimum_norm_lstsq, solve_augmented
from torchls.solvers._variants.errors_in_variables import data_lstsq, total_lstsq
from torchls.solvers._variants.generalized import generalized_lstsq
from torchls.solvers._variants.indefinite import indefinite_lstsq
from torchls.solvers._variants.penalized import basic_lstsq, penalized_lstsq, smoothest_lstsq
from torchls.solvers._variants.restricted import restricted_lstsq
from torchls.solvers._variants.ridge_path import RidgePath, ridge_path
from torchls.solvers._variants.sketch_and_solve import sketched_lstsq
from torchls.solvers._variants.two_sided import two_sided_lstsq

__all__ = [
    "AugmentedResult",
    "Factorization",
    "LinearOperator",
    "LstsqResult",
    "RidgePath",
    "basic_lstsq",
    "bounded_lstsq",
    "data_lstsq",
    "descent_lstsq",
    "factorize",
    "generalized_lstsq",
    "indefinite_lstsq",
    "lstsq",
    "minimum_norm_lstsq",
    "penalized_lstsq",
    "restricted_lstsq",
    "ridge_path",
    "sketched_lstsq",
    "smoothest_lstsq",
    "solve_augmented",
    "total_lstsq",
    "two_sided_lstsq",
]
