"""What a factorization may hold beside its factors. Importing a part here lets `load` find it."""

from torchls.completion.models.parts.part import Pairs, Part, Sizes

__all__ = ["Pairs", "Part", "Sizes"]
