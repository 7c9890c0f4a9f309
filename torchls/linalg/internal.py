"""Shared within torchls, and not public."""

from torchls.linalg._orthogonal.batched_qr import reduced_qr as reduced_qr
from torchls.linalg._sketches.sketch import SAMPLING_KINDS as SAMPLING_KINDS
