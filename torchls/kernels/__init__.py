"""Hot loops on plain tensors. Each operation has a folder: its problem, then its backends."""

from torchls.kernels.backends import BACKENDS, choose

__all__ = ["BACKENDS", "choose"]
