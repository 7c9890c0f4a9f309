"""Factorizations, updates and sketches that `torch.linalg` lacks."""

from torchls.linalg._pivoted_qr import CompleteOrthogonal, PivotedQR, pivoted_qr, ulv, urv

__all__ = ["CompleteOrthogonal", "PivotedQR", "pivoted_qr", "ulv", "urv"]
