"""The scorer that `EASE` trains."""

import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.memory import available_memory
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models import clicks
from torchls.completion.models.component import require
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.scorer import ItemLinks
from torchls.errors import InputError
from torchls.kernels.dense import eigh
from torchls.kernels.top_k import SparseTerm

_SPARE_ROWS = 1024  # that the inversion works in


class Ease(ItemLinks):
    """With P the inverse of X'X + reg I, `links[i, j]` is -P_ij / P_jj, and 0 for i = j."""

    links: Tensor
    pivots: Tensor  # P_jj, with which a fold-in gets P back

    def __init__(self, links: Tensor, pivots: Tensor, reg: float) -> None:
        super().__init__({"links": links, "pivots": pivots}, reg=float(reg))

    def extra_repr(self) -> str:
        return f"reg={self.settings['reg']:g}"

    def term(self, interactions: SparseRows) -> SparseTerm:
        return SparseTerm(clicks.as_sources(interactions), self.links)

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        check_number("reg", self.settings["reg"], positive=True)
        self._require_floats(links=(num_items, num_items), pivots=(num_items,))
        is_possible = self.pivots.dtype == self.links.dtype and self.pivots.min() > 0
        require(is_possible, "its pivots are impossible")

    def grow(self, num_users: int, num_items: int) -> None:
        if more := num_items - len(self.links):
            check_links_fit(num_items, self.links.device, self.links.dtype)
            pad = torch.nn.functional.pad
            self.links = pad(self.links, (0, more, 0, more))
            self.pivots = pad(self.pivots, (0, more), value=1 / self.settings["reg"])

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        """Removes the items from P and adds them back, by Schur complements.

        That gives what a new fit would, unless their users have been folded in since.
        """
        if side == "user":
            return
        check_links_fit(len(self.links), self.links.device, self.links.dtype)
        own, users = clicks.around_items(history, indices, rows)
        products = torch.from_numpy((own @ users).toarray()).T.to(self.links)  # X'X[:, indices]
        indices = indices.to(products.device)
        inverse = self.links * -self.pivots
        inverse.diagonal().copy_(self.pivots)
        old = inverse[:, indices]
        inverse.addmm_(old, torch.linalg.solve(old[indices], old.T), alpha=-1)

        corner, products = products[indices], products.index_fill(0, indices, 0)
        fits = inverse @ products
        unexplained, basis = eigh((corner - products.T @ fits).T)
        fits[indices] = -torch.eye(len(indices), dtype=fits.dtype, device=fits.device)
        fits = fits @ (basis * (unexplained.clamp(min=0) + self.settings["reg"]).rsqrt())
        self.links, self.pivots = as_links(inverse.addmm_(fits, fits.T))


def as_links(inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The links, in the memory of P, and the pivots."""
    pivots = inverse.diagonal().clone()
    return inverse.div_(-pivots).fill_diagonal_(0), pivots


def check_links_fit(num_items: int, device: torch.device, dtype: torch.dtype) -> None:
    needed = num_items * (num_items + _SPARE_ROWS) * dtype.itemsize
    memory = available_memory(device)
    if memory is not None and needed > 0.9 * memory:
        raise InputError(
            f"EASE needs {needed / 1e9:,.1f} GB for the links between {num_items:,} items, and "
            f"{device} has {memory / 1e9:,.1f} GB free; use ItemKNN (method 'itemknn') or "
            "ImplicitALS with neighbors (method 'implicit'), or keep only the more popular items"
        )
