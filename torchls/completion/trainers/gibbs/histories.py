"""Which partners a row has, as features. This is SVD++ (Koren, 2008), on either side.

A row's indicator vector over its partners is reduced to its leading principal directions. The rest
is nearly independent from row to row, so the prior's variance absorbs it, and a sweep needs no
extra pass over the ratings.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.gram import gram, product
from torchls._core.random import generator_for, normals
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import pattern_product
from torchls.data import Ratings
from torchls.kernels.dense import eigh

_DIRECTIONS, _ITERATIONS = 96, 2
_POPULARITY_POWER = 0.25  # a popular partner is less informative


class Histories(NamedTuple):
    """A row's `features` are the sum of its n partners' `directions`, over the root of n."""

    features: Tensor  # [rows, directions], with a mean square of 1 for a row with ratings
    directions: Tensor  # [partners, directions]


def histories_of(train: Ratings, seed: int, dtype: torch.dtype) -> dict[Side, Histories]:
    """On the CPU, by subspace iteration."""
    rows = {side: train.table.grouped(side) for side in SIDES}
    counts = {side: rows[side].offsets.diff().clamp(min=1).to(dtype)[:, None] for side in SIDES}
    found = {}
    for side in SIDES:
        own, partners = rows[side], rows[other(side)]
        damping = torch.from_numpy(counts[other(side)].numpy() ** -_POPULARITY_POWER)
        basis = normals((len(damping), _DIRECTIONS), generator_for(seed, f"{side} histories")).to(
            dtype
        )
        for _ in range(_ITERATIONS):
            means = pattern_product(own.offsets, own.columns, basis * damping) / counts[side]
            basis = _orthonormal(
                pattern_product(partners.offsets, partners.columns, means) * damping
            )
        directions = basis * damping
        features = pattern_product(own.offsets, own.columns, directions) / counts[side].sqrt()
        size = (float(gram(features).trace()) / int(own.offsets.diff().count_nonzero())) ** 0.5
        found[side] = Histories(features / size, directions / size)
    return found


def _orthonormal(columns: Tensor) -> Tensor:
    """A basis of their span, without the directions that are only rounding."""
    values, vectors = eigh(gram(columns.double()))
    kept = values > 1e-9 * values[-1]
    return product(columns, (vectors[:, kept] / values[kept].sqrt()).to(columns))
