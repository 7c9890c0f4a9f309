"""Each item's strongest links to other items, and the scores that they give."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_flags, check_integer, check_number
from torchls._core.sparse_rows import SparseRows, check_pattern, row_offsets, row_sums
from torchls._core.tensors import padded
from torchls.completion.models import clicks
from torchls.completion.models.base.defaults import pair_scores
from torchls.completion.models.base.files import require
from torchls.completion.models.base.seen import Seen
from torchls.completion.models.parts.part import Pairs, Part, Sizes
from torchls.completion.models.solving.task import RowTask
from torchls.data import Ratings
from torchls.kernels.neighbors import Paths, of_scipy, strongest_links, thinned
from torchls.kernels.top_k import Scores

LARGEST_EXPONENT = 2  # beyond it, the weights of large counts would vanish in float32


class Rule(NamedTuple):
    """With X the clicks and d the sums of its rows and columns, item i links to item j by

        d_i^-1/2 * d_j^-popularity * sum over users u of X_ui * d_u^-activity * X_uj.

    The fields are stored in model files: never rename one.
    """

    k: int = 256  # links that an item keeps
    popularity: float = 0.5
    activity: float = 1.0
    to_itself: bool = True

    def check(self) -> None:
        check_integer("k", self.k, 1)
        check_flags(to_itself=self.to_itself)
        for name in ("popularity", "activity"):
            check_number(name, getattr(self, name), high=LARGEST_EXPONENT)


@dataclass(frozen=True, eq=False)
class Neighbors(Part, name="neighbors"):
    """A user's score for item j is `weight` times the sum of the links from their items to j."""

    bounds: Tensor  # int64 [items + 1]: where each item's links start
    columns: Tensor  # int32 [links]
    strengths: Tensor  # [links]
    item_sizes: Tensor  # [items]: d, as when the links were found
    rule: Rule
    weight: float = 1.0

    @classmethod
    def learn(cls, train: Ratings, rule: Rule, backend: str, like: Tensor) -> Self:
        """From ratings without repeats, in the dtype and on the device of `like`."""
        by_user, by_item = (clicks.liked(train._grouped(side)) for side in ("user", "item"))
        sizes = row_sums(by_item)
        scales = clicks.inverse_power(row_sums(by_user), rule.activity).to(like.dtype)
        paths = thinned(Paths(by_item, by_user, scales, train.num_items))
        numbers = torch.arange(train.num_items, device="cpu")
        links = _links(clicks.link_backend(backend, like.device), paths, numbers, sizes, rule)
        found = cls(links.offsets, links.columns, links.values, sizes.to(like.dtype), rule)
        return found.moved(lambda tensor: tensor.to(like.device))

    def weighted(self, weight: float) -> Self:
        """The same links, in the same memory."""
        return dataclasses.replace(self, weight=float(weight))

    def scores(self, baskets: SparseRows) -> Scores:
        shape = len(baskets.offsets) - 1, len(self.item_sizes)
        links = SparseRows(self.bounds, self.columns, self.strengths)
        return Scores(shape, sources=clicks.as_sources(baskets, self.weight), links=links)

    def relinked(self, seen: Seen, numbers: Tensor, rows: SparseRows) -> Self:
        """With new links from these items, and back to them from the items that they link to."""
        import scipy.sparse

        own, users = map(of_scipy, clicks.around_items(seen, numbers, rows))
        sizes = self.item_sizes.cpu().double().index_copy(0, numbers, row_sums(own))
        scales = clicks.inverse_power(row_sums(users), self.rule.activity)
        paths = Paths(own, users, scales, len(sizes))
        out = _links(clicks.link_backend(), paths, numbers, sizes, self.rule)
        starts, ends = numbers.repeat_interleave(out.offsets.diff()), out.columns.long()
        turn = clicks.inverse_power(sizes, 0.5 - self.rule.popularity)
        back = out.values * turn[ends] / turn[starts]

        old = self.moved(torch.Tensor.cpu)
        old_starts, old_ends = torch.repeat_interleave(old.bounds.diff()), old.columns
        stays = torch.ones_like(sizes, dtype=torch.bool).index_fill_(0, numbers, False)
        kept, returns = stays[old_starts] & stays[old_ends], stays[ends]
        parts = [
            (old.strengths[kept], old_starts[kept], old_ends[kept]),
            (out.values, starts, ends),
            (back[returns], ends[returns], starts[returns]),
        ]
        strengths, *cells = (np.concatenate(each) for each in zip(*parts, strict=True))
        links = SparseRows.of(scipy.sparse.csr_matrix((strengths, cells), (len(sizes),) * 2))
        found = type(self)(
            links.offsets, links.columns, links.values, sizes, self.rule, self.weight
        )
        like = self.strengths
        return found.moved(
            lambda new: new.to(like) if new.is_floating_point() else new.to(like.device)
        )

    def tensors(self) -> dict[str, Tensor]:
        return {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}

    def scored(self, scores: Scores, histories: Callable[[], SparseRows]) -> Scores:
        own = self.scores(histories())
        return scores._replace(sources=own.sources, links=own.links)

    def offsets(self, pairs: Pairs) -> Tensor:
        def scores_of(user_rows: Tensor) -> Scores:
            return self.scores(pairs.histories(user_rows))

        return pair_scores(scores_of, pairs.user_rows, pairs.item_rows, self.item_sizes)

    def learned(self, task: RowTask) -> Self:
        if task.side == "user" or task.numbers is None:
            return self
        return self.relinked(task.seen, task.numbers, task.rows)

    def grown(self, num_users: int, num_items: int) -> Self:
        bounds = row_offsets(padded(self.bounds.diff(), num_items))
        sizes = padded(self.item_sizes, num_items)
        return dataclasses.replace(self, bounds=bounds, item_sizes=sizes)

    def moved(self, convert: Callable[[Tensor], Tensor]) -> Self:
        tensors: dict[str, Any] = {name: convert(each) for name, each in self.tensors().items()}
        return dataclasses.replace(self, **tensors)

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return self.tensors(), {"rule": self.rule._asdict(), "weight": self.weight}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        found = cls(**tensors, rule=Rule(**info["rule"]), weight=info["weight"])
        found.rule.check()
        check_number("weight", found.weight)
        check_pattern("links", found.bounds, found.columns, (sizes.num_items, sizes.num_items))
        strengths, item_sizes = found.strengths, found.item_sizes
        require(
            (strengths.shape, item_sizes.shape) == (found.columns.shape, (sizes.num_items,))
            and strengths.is_floating_point()
            and item_sizes.dtype == strengths.dtype,
            "its links do not fit its items",
        )
        return found


def _links(backend: str, paths: Paths, numbers: Tensor, sizes: Tensor, rule: Rule) -> SparseRows:
    """Of the sources, which are the items with these numbers."""
    scales = clicks.inverse_power(sizes, rule.popularity).to(paths.user_scales)
    links = strongest_links(backend, paths, scales, rule.k, None if rule.to_itself else numbers)
    own = clicks.inverse_power(sizes[numbers], 0.5).to(scales)
    links.values.numpy()[:] *= own.numpy().repeat(links.offsets.diff().numpy())
    return links
