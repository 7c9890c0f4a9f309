"""Models that score an item by its links from the user's items. They have no factors."""

from torchls.completion.models.item_to_item.ease import EaseModel
from torchls.completion.models.item_to_item.knn import NeighborModel

__all__ = ["EaseModel", "NeighborModel"]
