"""What `fit` returns: ids, a history of interactions, and scorers whose terms add up."""

from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.recommender import Recommender

__all__ = ["MatrixFactorization", "Recommender"]
