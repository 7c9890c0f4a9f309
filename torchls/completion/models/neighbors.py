"""Each item's strongest links to other items: the scorer of `ItemKNN`, and of `neighbors=`."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_flags, check_integer, check_number
from torchls._core.sides import SIDES, Side
from torchls._core.sparse_rows import SparseRows, row_sums
from torchls.completion.models import clicks
from torchls.completion.models.component import lengthened, require
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.scorer import SparseLinks
from torchls.data import Ratings
from torchls.kernels.neighbors import Paths, of_scipy, strongest_links, thinned

LARGEST_EXPONENT = 2  # beyond it, the weights of large counts would vanish in float32


class Rule(NamedTuple):
    """With X the interactions and d the sums of its rows and columns, item i links to item j by

        d_i^-1/2 * d_j^-popularity * sum over users u of X_ui * d_u^-activity * X_uj,

    raised to `power`. The fields are stored in model files: never rename one.
    """

    k: int = 256  # links that an item keeps
    popularity: float = 0.5
    activity: float = 1.0
    to_itself: bool = True
    power: float = 1.0

    def check(self) -> None:
        check_integer("k", self.k, 1)
        check_flags(to_itself=self.to_itself)
        for name in ("popularity", "activity", "power"):
            check_number(name, getattr(self, name), high=LARGEST_EXPONENT)


class Neighbors(SparseLinks):
    """A user's score for item j is `weight` times the sum of the links from their items to j."""

    item_sizes: Tensor  # [items]: d, as when the links were found

    def __init__(
        self,
        bounds: Tensor,
        columns: Tensor,
        strengths: Tensor,
        item_sizes: Tensor,
        rule: dict[str, Any],
        weight: float = 1.0,
    ) -> None:
        super().__init__(bounds, columns, strengths, rule=rule, weight=float(weight))
        self.register_buffer("item_sizes", item_sizes.contiguous())

    @classmethod
    def learn(
        cls, train: Ratings, rule: Rule, backend: str, like: Tensor, weight: float = 1.0
    ) -> Self:
        """From ratings without repeats, in the dtype and on the device of `like`."""
        by_user, by_item = (clicks.positive(train.table.grouped(side)) for side in SIDES)
        sizes = row_sums(by_item)
        scales = clicks.inverse_power(row_sums(by_user), rule.activity).to(like.dtype)
        paths = thinned(Paths(by_item, by_user, scales, train.num_items))
        indices = torch.arange(train.num_items, device="cpu")
        links = _links(clicks.link_backend(backend, like.device), paths, indices, sizes, rule)
        return cls(*links[:3], sizes.to(like.dtype), rule._asdict(), weight).to(like.device)

    def roots(self) -> "Neighbors":
        """The same links with the square roots of their strengths."""
        rule = Rule(**self.settings["rule"])
        buffers = self.bounds.clone(), self.columns.clone(), self.strengths.sqrt()
        rule = rule._replace(power=rule.power / 2)
        return Neighbors(*buffers, self.item_sizes.clone(), rule._asdict())

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, weight={self.settings['weight']:g}"

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        Rule(**self.settings["rule"]).check()
        check_number("weight", self.settings["weight"])
        super().check(num_users, num_items, rank)
        self._require_floats(item_sizes=(num_items,))
        require(self.item_sizes.dtype == self.strengths.dtype, "its dtypes are mixed")

    def grow(self, num_users: int, num_items: int) -> None:
        super().grow(num_users, num_items)
        self.item_sizes = lengthened(self.item_sizes, num_items)

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        """Finds new links from these items, and back to them from the items that they link to."""
        if side == "user":
            return
        import scipy.sparse

        rule = Rule(**self.settings["rule"])
        own, users = map(of_scipy, clicks.around_items(history, indices, rows))
        sizes = self.item_sizes.cpu().double().index_copy(0, indices, row_sums(own))
        paths = Paths(own, users, clicks.inverse_power(row_sums(users), rule.activity), len(sizes))
        out = _links(clicks.link_backend(), paths, indices, sizes, rule)
        starts, ends = indices.repeat_interleave(out.offsets.diff()), out.columns.long()
        asymmetry = clicks.inverse_power(sizes, (0.5 - rule.popularity) * rule.power)
        back = out.values * asymmetry[ends] / asymmetry[starts]

        old_starts, old_ends = torch.repeat_interleave(self.bounds.cpu().diff()), self.columns.cpu()
        stays = torch.ones_like(sizes, dtype=torch.bool).index_fill_(0, indices, False)
        kept, returns = stays[old_starts] & stays[old_ends], stays[ends]
        parts = [
            (self.strengths.cpu()[kept], old_starts[kept], old_ends[kept]),
            (out.values, starts, ends),
            (back[returns], ends[returns], starts[returns]),
        ]
        strengths, *cells = (np.concatenate(each) for each in zip(*parts, strict=True))
        links = SparseRows.of(scipy.sparse.csr_matrix((strengths, cells), (len(sizes),) * 2))
        self.bounds, self.columns = links.offsets.to(self.bounds), links.columns.to(self.columns)
        self.strengths, self.item_sizes = links.values.to(self.strengths), sizes.to(self.item_sizes)


def _links(backend: str, paths: Paths, indices: Tensor, sizes: Tensor, rule: Rule) -> SparseRows:
    """Of the sources, which are the items at these indices."""
    scales = clicks.inverse_power(sizes, rule.popularity).to(paths.user_scales)
    links = strongest_links(backend, paths, scales, rule.k, None if rule.to_itself else indices)
    own = clicks.inverse_power(sizes[indices], 0.5).to(scales)
    links.values.numpy()[:] *= own.numpy().repeat(links.offsets.diff().numpy())
    links.values.numpy()[:] **= rule.power
    return links
