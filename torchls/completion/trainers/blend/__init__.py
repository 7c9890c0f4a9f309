"""Fits a few fixed scorers, and learns on validation events how to add them up."""

from torchls.completion.trainers.blend.trainer import Blend

__all__ = ["Blend"]
