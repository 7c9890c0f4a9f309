"""What a fit returns. Importing a kind of model, or a part, here lets `load` find it."""

from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.item_to_item import EaseModel, NeighborModel
from torchls.completion.models.parts.discounts import Discounts
from torchls.completion.models.recommender import Recommender
from torchls.completion.models.uses.explanation import Explanation

__all__ = [
    "Discounts",
    "EaseModel",
    "Explanation",
    "MatrixFactorization",
    "NeighborModel",
    "Recommender",
]
