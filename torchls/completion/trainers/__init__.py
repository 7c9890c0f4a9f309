"""The training methods."""

from torchls.completion.trainers.als import ALS
from torchls.completion.trainers.blend import Blend
from torchls.completion.trainers.gibbs import Gibbs
from torchls.completion.trainers.implicit import ImplicitALS
from torchls.completion.trainers.item_to_item import EASE, ItemKNN
from torchls.completion.trainers.popular import Popular
from torchls.completion.trainers.sgd.trainer import SGD

__all__ = ["ALS", "EASE", "SGD", "Blend", "Gibbs", "ImplicitALS", "ItemKNN", "Popular"]
