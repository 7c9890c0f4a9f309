"""What a factorization may hold beside its factors. Importing a part here lets `load` find it."""

from torchls.completion.models.parts.features import SideFeatures
from torchls.completion.models.parts.part import Pairs, Part, Sizes
from torchls.completion.models.parts.posterior import Posterior
from torchls.completion.models.parts.time_effects import TimeEffects

__all__ = ["Pairs", "Part", "Posterior", "SideFeatures", "Sizes", "TimeEffects"]
