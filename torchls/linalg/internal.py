"""Shared within torchls, and not public."""

from torchls.linalg._sketches.sketch import SAMPLING_KINDS as SAMPLING_KINDS
