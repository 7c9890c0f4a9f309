"""Layers that solve least-squares problems, and a low-rank linear layer."""

from torchls.nn._fold_in import FoldIn
from torchls.nn._least_squares import LeastSquares
from torchls.nn._low_rank_linear import LowRankLinear
from torchls.nn._recursive import RecursiveLeastSquares
from torchls.nn._ridge_head import RidgeHead

__all__ = ["FoldIn", "LeastSquares", "LowRankLinear", "RecursiveLeastSquares", "RidgeHead"]
