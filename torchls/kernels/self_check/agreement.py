"""When two backends agree."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-8}

_NEGLIGIBLE_NORM = 1e-2  # a table this small may be all rounding


def difference(tables: Sequence[Tensor], references: Sequence[Tensor]) -> float:
    """The worst table's distance from its reference, over that one's norm. Never NaN."""
    worst = 0.0
    for pair in zip(tables, references, strict=True):
        table, reference = (each.cpu().double() for each in pair)
        share = float((table - reference).norm() / reference.norm().clamp(min=_NEGLIGIBLE_NORM))
        worst = max(worst, math.inf if math.isnan(share) else share)
    return worst
