"""Many small least-squares systems on the CPU. Without native code, `suits` is always false."""

from torchls.kernels.small_solves.on_native import factor, least_squares, solve, suits

__all__ = ["factor", "least_squares", "solve", "suits"]
