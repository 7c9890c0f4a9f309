"""The dot product of a user's and an item's factor, for each of many pairs."""

from torchls.kernels.pairs.products import pair_products

__all__ = ["pair_products"]
