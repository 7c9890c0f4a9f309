"""What a fit returns. Importing a kind of model here lets `load` find it."""

from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.recommender import Recommender

__all__ = ["MatrixFactorization", "Recommender"]
