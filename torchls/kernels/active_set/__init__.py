"""Least squares within bounds, on the CPU. `solvers` has the same search for any device."""

from torchls.kernels.active_set.on_native import search, suits

__all__ = ["search", "suits"]
