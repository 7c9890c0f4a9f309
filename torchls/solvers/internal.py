"""Shared within torchls, and not public."""

# ruff: noqa: F401
from torchls.solvers._compiling import is_reverse_only, operator
from torchls.solvers._factorization import factor
from torchls.solvers._inputs import Columns, as_columns, as_weights, like, promote, unmistakable
from torchls.solvers._options import Options
