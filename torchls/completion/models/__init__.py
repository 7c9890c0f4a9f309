"""What a fit returns. Importing a kind of model, or a part, here lets `load` find it."""

from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.item_to_item import EaseModel, NeighborModel
from torchls.completion.models.parts.discounts import Discounts
from torchls.completion.models.recommender import Recommender

__all__ = ["Discounts", "EaseModel", "MatrixFactorization", "NeighborModel", "Recommender"]
