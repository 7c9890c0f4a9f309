"""Large dense products and factorizations, in place, that the thread count does not change."""

from torchls.kernels.dense.algebra import Products, eigh, invert, one_thread, products_of

__all__ = ["Products", "eigh", "invert", "one_thread", "products_of"]
