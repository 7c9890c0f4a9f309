"""Least-squares problems as differentiable functions."""

from torchls.solvers._factorization import Factorization
from torchls.solvers._lstsq import factorize, lstsq
from torchls.solvers._operator import LinearOperator
from torchls.solvers._result import LstsqResult

__all__ = ["Factorization", "LinearOperator", "LstsqResult", "factorize", "lstsq"]
