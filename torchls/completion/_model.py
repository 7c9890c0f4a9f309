"""The factorization model that every trainer returns."""

from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchls._storage import StrPath
from torchls.completion import _fold_in, _metrics, _model_file, _predict, _recommend
from torchls.completion._limits import check_factors_fit
from torchls.completion._objective import Objective
from torchls.completion._recommend import TopItems
from torchls.completion._seen import Seen
from torchls.completion._spread import Spread
from torchls.data import Ratings
from torchls.data._ids import Ids
from torchls.errors import DataError, InputError

Device = torch.device | str | int | None

_INITIAL_STD = 0.1


class MatrixFactorization(nn.Module):
    """Ratings as `mean + scale * (user_bias + item_bias + user_factor @ item_factor)`.

    Calling the model takes row numbers and is differentiable. The other methods take raw ids: one
    id, or a list, array or tensor of them. An id is unknown if the model has never met it or has
    learned nothing about it, as when a split left all its ratings out of training.

    Args:
        num_users, num_items: Rows of the two tables, each below 2**31. Their ids are 0, 1, 2...
        rank: Length of a factor, at most 4096.
        biases: Give each user and item a bias.
        sparse: Produce sparse gradients, as `nn.Embedding(sparse=True)` does.
        seed: Fixes the small random initial factors.

    Attributes:
        user_factors, item_factors: Parameters [users, rank] and [items, rank].
        user_biases, item_biases: Parameters [users] and [items], or None.
        mean, scale: 0-d buffers that restore the ratings' scale.
        low, high: 0-d buffers, the range to which `predict` clips.
        user_ids, item_ids: `ids[row]` is a raw id, and `ids.rows(raw_ids)` gives the rows.
        history: One dict of figures for each training epoch.

    `state_dict` holds the parameters and buffers. `save` adds ids, seen items and history.

    Example:
        >>> model = MatrixFactorization(num_users=5, num_items=7, rank=2)
        >>> model(torch.tensor([0, 4]), torch.tensor([6, 1])).shape
        torch.Size([2])
    """

    user_biases: nn.Parameter | None
    item_biases: nn.Parameter | None
    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(
        self,
        num_users: int,
        num_items: int,
        rank: int = 32,
        *,
        biases: bool = True,
        sparse: bool = False,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise InputError(f"dtype must be a real floating-point type, not {dtype}")
        check_factors_fit(num_users, num_items, rank, like.device, like.dtype)
        self.user_factors = nn.Parameter(like.new_empty(num_users, rank))
        self.item_factors = nn.Parameter(like.new_empty(num_items, rank))
        for name, rows in [("user_biases", num_users), ("item_biases", num_items)]:
            self.register_parameter(name, nn.Parameter(like.new_empty(rows)) if biases else None)
        for name in ["mean", "scale", "low", "high"]:
            self.register_buffer(name, like.new_empty(()))
        self.sparse = sparse
        self.user_ids = Ids.range(num_users)
        self.item_ids = Ids.range(num_items)
        self.history: list[dict[str, float]] = []
        self._seed = seed
        self._initial_scaling = (0.0, 1.0, -torch.inf, torch.inf)
        self._seen = Seen.nothing(num_users, num_items)
        self._objective = Objective()
        self._spread: Spread | None = None
        self.reset_parameters()

    @classmethod
    def from_ratings(
        cls,
        ratings: Ratings,
        rank: int = 32,
        *,
        biases: bool = True,
        standardize: bool = True,
        sparse: bool = False,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """An untrained model with the ids, row numbers, seen items and range of `ratings`.

        With `standardize`, `mean` and `scale` are the ratings' mean and standard deviation, so
        one learning rate serves every rating scale. Without it they are 0 and 1.
        """
        if len(ratings) == 0:
            raise DataError("there are no ratings to train on; check the file or the split")
        sizes = ratings.num_users, ratings.num_items, rank
        model = cls(*sizes, biases=biases, sparse=sparse, seed=seed, device=device, dtype=dtype)
        mean, std, low, high = ratings._summary()
        if max(-low, high) > torch.finfo(model.mean.dtype).max:
            raise DataError(
                f"ratings from {low:g} to {high:g} overflow {model.mean.dtype}; "
                "rescale them or use dtype=torch.float64"
            )
        scale = std if standardize and high > low else 1.0
        offsets, columns, _ = ratings._grouped("user")
        model.user_ids, model.item_ids = ratings.user_ids, ratings.item_ids
        model._seen = Seen(offsets, columns, ratings._counts("item"))
        model._initial_scaling = (mean if standardize else 0.0, scale, low, high)
        model._adapt_to_ratings()
        return model

    @property
    def num_users(self) -> int:
        """Rows of `user_factors`."""
        return self.user_factors.shape[0]

    @property
    def num_items(self) -> int:
        """Rows of `item_factors`."""
        return self.item_factors.shape[0]

    @property
    def rank(self) -> int:
        """Length of a factor."""
        return self.user_factors.shape[1]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the untrained state: the seed's small random factors, and zero biases."""
        if self.user_factors.is_meta:
            return
        # Drawn in float32 on the CPU, so that a seed means the same on any device and dtype.
        generator = torch.Generator("cpu").manual_seed(self._seed)
        for factors in [self.user_factors, self.item_factors]:
            drawn = torch.empty(factors.shape, dtype=torch.float32, device="cpu")
            factors.copy_(drawn.normal_(std=_INITIAL_STD, generator=generator))
        for biases in [self.user_biases, self.item_biases]:
            if biases is not None:
                biases.zero_()
        self.history, self._spread = [], None
        self._adapt_to_ratings()

    def forward(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """Unclipped predictions for integer tensors of row numbers.

        Shape:
            The two inputs broadcast, and the output has their common shape.
        """
        users = self._look_up(self.user_factors, user_rows)
        scores = (users * self._look_up(self.item_factors, item_rows)).sum(dim=-1)
        if self.user_biases is not None and self.item_biases is not None:
            scores = scores + self._look_up(self.user_biases, user_rows)
            scores = scores + self._look_up(self.item_biases, item_rows)
        return torch.addcmul(self.mean, self.scale, scores)

    def predict(self, users: Any, items: Any) -> Tensor:
        """Predictions [n] for n pairs of raw ids. A single user or item pairs with all the others.

        They are clipped to the training range, except for an implicit model's preferences. A pair
        with an unknown id gets the mean plus whichever bias is known.
        """
        return _predict.predict_rows(self, *_predict.paired_rows(self, users, items))

    def predict_std(self, users: Any, items: Any) -> Tensor:
        """Predictive standard deviations [n], noise included, for a model trained by `Gibbs`."""
        if self._spread is None:
            raise InputError("this model has no predictive uncertainty; train it with Gibbs")
        return self._spread.std(self, *_predict.paired_rows(self, users, items))

    def recommend(
        self,
        users: Any,
        k: int = 10,
        *,
        allowed: Any = None,
        excluded: Any = None,
        include_seen: bool = False,
    ) -> TopItems:
        """Each user's k best items: `top.items[n]` and `top.scores[n]` are user n's, best first.

        Scores are unclipped predictions. Unknown items are never returned, and a list is shorter
        where fewer than k items are left. An unknown user gets the generally best items: by bias,
        by the average user's taste without biases, or by popularity for an implicit model.

        Args:
            allowed: Choose among these item ids only.
            excluded: Never return these item ids.
            include_seen: Also return items that the user rated in training.
        """
        return _recommend.recommend(self, users, k, allowed, excluded, include_seen)

    def similar_items(self, items: Any, k: int = 10) -> TopItems:
        """For each item, the k others whose factors have the largest cosine with its own.

        The result has the form of `recommend`'s. An unknown item gets an empty list.
        """
        return _recommend.similar_items(self, items, k)

    def evaluate(
        self, ratings: Ratings, k: int | None = None, *, threshold: float | None = None
    ) -> dict[str, float]:
        """Accuracy on held-out ratings.

        Args:
            k: Also judge each user's k recommendations. An implicit model's default is 10.
            threshold: Ratings this high or higher are the relevant ones. By default all are, or
                all positive ones for an implicit model.

        Returns:
            `count` of ratings, and how many had an `unknown` user or item (they are scored too);
            `rmse` and `mae`, except for an implicit model or ratings without values; and with k,
            `precision`, `recall`, `ndcg` and `map`, averaged over the users who have a relevant
            rating. Precision is hits / k. NDCG and MAP are 1 for a list that starts with all the
            hits it could hold.
        """
        return _metrics.evaluate(self, ratings, k, threshold)

    def fold_in(
        self, new_ratings: Ratings, *, side: Literal["auto", "users", "items"] = "auto"
    ) -> Self:
        """Add or refresh users or items from their ratings, in place, and return the model.

        Each row is solved as in a training half-step, from `new_ratings` alone, so give all the
        ratings of a row that is to be refreshed. New ids replace the parameters with longer ones,
        which an existing optimizer does not follow.

        Args:
            side: Which rows to solve, with the other side fixed. "auto" adds the new items from
                known users' ratings, and then solves the users, except for known ones who rated
                new items only.
        """
        _fold_in.fold_in(self, new_ratings, side)
        return self

    def save(self, path: StrPath) -> None:
        """Write one safetensors file for `torchls.load`. A failure leaves an older file whole."""
        _model_file.write_model(self, path)

    def extra_repr(self) -> str:
        return (
            f"num_users={self.num_users}, num_items={self.num_items}, rank={self.rank}, "
            f"biases={self.user_biases is not None}, sparse={self.sparse}"
        )

    @torch.no_grad()
    def _adapt_to_ratings(self) -> None:
        """Set the buffers, and zero the factors of rows that training will never visit."""
        buffers = [self.mean, self.scale, self.low, self.high]
        for buffer, value in zip(buffers, self._initial_scaling, strict=True):
            buffer.fill_(value)
        if len(self._seen.columns):
            device = self.user_factors.device
            self.user_factors.masked_fill_((self._seen.user_counts == 0).to(device)[:, None], 0)
            self.item_factors.masked_fill_((self._seen.item_counts == 0).to(device)[:, None], 0)

    def _look_up(self, table: Tensor, rows: Tensor) -> Tensor:
        if not self.sparse:  # on CPUs its backward is quicker than an embedding's
            return table.index_select(0, rows.reshape(-1)).view(rows.shape + table.shape[1:])
        if table.dim() == 2:
            return nn.functional.embedding(rows, table, sparse=True)
        return table.gather(0, rows.reshape(-1).long(), sparse_grad=True).view(rows.shape)

    def _user_rows(self, users: Any) -> Tensor:
        """Rows of raw ids, on the CPU; -1 where unknown."""
        rows = self.user_ids.rows(users).reshape(-1)
        return _predict.learned(rows, self._seen.user_counts, self.user_factors, self.user_biases)

    def _item_rows(self, items: Any) -> Tensor:
        rows = self.item_ids.rows(items).reshape(-1)
        return _predict.learned(rows, self._seen.item_counts, self.item_factors, self.item_biases)

    def _known_items(self) -> Tensor:
        """A mask over the item rows."""
        rows = torch.arange(self.num_items, device="cpu")
        counts = self._seen.item_counts
        return _predict.learned(rows, counts, self.item_factors, self.item_biases) >= 0

    def _align(self, ratings: Ratings) -> tuple[Tensor, Tensor]:
        """Each rating's user and item row in this model; -1 where unknown."""
        return (
            self._user_rows(ratings.user_ids).index_select(0, ratings.user_rows),
            self._item_rows(ratings.item_ids).index_select(0, ratings.item_rows),
        )


def load(path: StrPath, *, device: Device = "cpu") -> MatrixFactorization:
    """The model that `MatrixFactorization.save` wrote, on `device`. Nothing is unpickled.

    Raises:
        StoredFileError: The file is truncated, altered, of a newer format, or no model.
    """
    return _model_file.read_model(path, MatrixFactorization).to(device)
