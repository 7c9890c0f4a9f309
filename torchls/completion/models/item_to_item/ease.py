"""The model that `EASE` trains."""

from typing import Any, Self

import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.memory import available_memory
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models import clicks
from torchls.completion.models.base.files import require
from torchls.completion.models.recommender import Recommender
from torchls.errors import InputError
from torchls.kernels.top_k import Scores

_SPARE_ROWS = 1024  # that the inversion works in


class EaseModel(Recommender, kind="ease"):
    """Scores from a dense matrix of links between items.

    With P the inverse of X'X + reg I, `links[i, j]` is -P_ij / P_jj, and 0 for i = j.
    """

    links: Tensor
    pivots: Tensor  # P_jj, with which a fold-in gets P back

    def __init__(self, num_users: int, links: Tensor, pivots: Tensor, reg: float) -> None:
        super().__init__(num_users, len(links))
        self.register_buffer("links", links)
        self.register_buffer("pivots", pivots)
        self._reg = float(reg)

    def extra_repr(self) -> str:
        return f"num_users={self.num_users}, num_items={self.num_items}, reg={self._reg:g}"

    def _basket_scores(self, baskets: SparseRows) -> Scores:
        shape = len(baskets.offsets) - 1, len(self.links)
        return Scores(shape, sources=clicks.as_sources(baskets), links=self.links)

    def _make_room(self, num_users: int, num_items: int) -> None:
        if more := num_items - len(self.links):
            check_links_fit(num_items, self.links.device, self.links.dtype)
            self.links = torch.nn.functional.pad(self.links, (0, more, 0, more))
            self.pivots = torch.nn.functional.pad(self.pivots, (0, more), value=1 / self._reg)

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        """Takes the items out of P and puts them in anew, by Schur complements.

        That gives what a new fit would, unless their users have been folded in since.
        """
        if side == "user":
            return
        check_links_fit(len(self.links), self.links.device, self.links.dtype)
        own, users = clicks.around_items(self._seen, numbers, rows)
        products = torch.from_numpy((own @ users).toarray()).T.to(self.links)  # X'X[:, numbers]
        numbers = numbers.to(products.device)
        inverse = self.links * -self.pivots
        inverse.diagonal().copy_(self.pivots)
        old = inverse[:, numbers]
        inverse.addmm_(old, torch.linalg.solve(old[numbers], old.T), alpha=-1)

        corner, products = products[numbers], products.index_fill(0, numbers, 0)
        fits = inverse @ products
        unexplained, basis = torch.linalg.eigh(corner - products.T @ fits)
        fits[numbers] = -torch.eye(len(numbers), dtype=fits.dtype, device=fits.device)
        fits = fits @ (basis * (unexplained.clamp(min=0) + self._reg).rsqrt())
        self.links, self.pivots = as_links(inverse.addmm_(fits, fits.T))

    def _stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return dict(self.state_dict()), {"reg": self._reg}

    @classmethod
    def _restored(
        cls, num_users: int, num_items: int, tensors: dict[str, Tensor], info: dict[str, Any]
    ) -> Self:
        check_number("reg", info["reg"], positive=True)
        model = cls(num_users, **tensors, reg=info["reg"])
        require(
            (model.links.shape, model.pivots.shape) == ((num_items, num_items), (num_items,))
            and model.links.is_floating_point()
            and model.pivots.dtype == model.links.dtype
            and bool(model.pivots.min() > 0),
            "its links do not fit its items",
        )
        return model


def as_links(inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The links, in the memory of P, and the pivots."""
    pivots = inverse.diagonal().clone()
    return inverse.div_(-pivots).fill_diagonal_(0), pivots


def check_links_fit(num_items: int, device: torch.device, dtype: torch.dtype) -> None:
    needed, memory = (
        num_items * (num_items + _SPARE_ROWS) * dtype.itemsize,
        available_memory(device),
    )
    if memory is not None and needed > 0.9 * memory:
        raise InputError(
            f"EASE needs {needed / 1e9:,.1f} GB for the links between {num_items:,} items, and "
            f"{device} has {memory / 1e9:,.1f} GB free; use ItemKNN (method 'itemknn') or "
            "ImplicitALS with neighbors (method 'implicit'), or keep only the more popular items"
        )
