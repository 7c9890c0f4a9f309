"""The running mean and variance of the draws.

Shifting or rotating the factors need not change any prediction, so the draws wander in those ways,
and a plain mean of them would blur. The wandering is taken out first.
"""

import torch
from torch import Tensor

from torchls._core.gram import gram, product
from torchls._core.sides import Side, other
from torchls.kernels.dense import one_thread

Tables = dict[Side, Tensor]


class Average:
    def __init__(self, first: Tables, rated: Tables) -> None:
        """`rated` [rows, 1] is 1 for the rows that have ratings, and else 0."""
        self.means = {side: table.clone() for side, table in first.items()}
        self.variances = {side: torch.zeros_like(table) for side, table in first.items()}
        self._rated = rated

    def add(self, tables: Tables, variances: Tables, shares: Tables, weight: float) -> None:
        """Take in Gaussians with these means and variances."""
        for side, table in _rotated_towards(self.recentred(tables, shares), self.means).items():
            change = table.sub_(self.means[side])
            self.means[side].add_(change, alpha=weight)
            self.variances[side].add_(change.square_(), alpha=weight).mul_(1 - weight)
            self.variances[side].add_(variances[side], alpha=weight)

    def recentred(self, tables: Tables, shares: Tables) -> Tables:
        """The same predictions, with the mean under each side's `shares` [rows, 1] at zero."""
        origins = {side: gram(shares[side], table)[0] for side, table in tables.items()}
        user, item = origins["user"], origins["item"]
        leftover = (user[0] + item[0] + (user[1:] * item[1:]).sum()) / 2
        recentred = {}
        for side, table in tables.items():
            table = table - origins[side]
            table[:, 0] += (table[:, 1:] * origins[other(side)][1:]).sum(1) + leftover
            recentred[side] = table.mul_(self._rated[side])
        return recentred


def _rotated_towards(tables: Tables, targets: Tables) -> Tables:
    """The same predictions, with the factors as near to the targets' as a rotation gets them."""
    overlap = gram(tables["user"], targets["user"]) + gram(tables["item"], targets["item"])
    rotation = torch.eye(len(overlap), dtype=torch.float64, device="cpu")
    with one_thread():
        left, _, right = torch.linalg.svd(overlap[1:, 1:].cpu().double())
        rotation[1:, 1:] = left @ right
    on_device = rotation.to(overlap, non_blocking=True)
    return {side: product(table, on_device) for side, table in tables.items()}
