"""Users and items as the two sides of one symmetric problem."""

from typing import TYPE_CHECKING

from torchls.data._ratings import SIDES, Side
from torchls.kernels._problem import Unknowns

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization

__all__ = ["SIDES", "Side", "other", "parameters"]


def other(side: Side) -> Side:
    return "item" if side == "user" else "user"


def parameters(model: "MatrixFactorization", side: Side) -> Unknowns:
    """A side's factors and biases, sharing the model's memory."""
    factors, biases = getattr(model, f"{side}_factors"), getattr(model, f"{side}_biases")
    return Unknowns(factors.detach(), None if biases is None else biases.detach())
