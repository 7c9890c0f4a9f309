"""One side's features during a fit."""

import torch
from torch import Tensor

from torchls._core.sides import Side, ids_of
from torchls.completion.models.factorization import MatrixFactorization, set_rows, table_of
from torchls.completion.models.features import SideFeatures
from torchls.completion.models.prior import as_table
from torchls.completion.trainers.features.regression import Regression
from torchls.data.internal import Encoding, Features

_SATURATION = 4  # times the count of the median rating's row


class FeatureFit:
    """Encodes the features, and gives the ids without ratings their cold-start embeddings.

    The model must have all the features' ids. The rules of the encoding come from those that have
    ratings, so an id gets the same row whether it is given now or added later.
    """

    def __init__(self, side: Side, features: Features, model: MatrixFactorization) -> None:
        self._side, self._model, counts = side, model, model.interactions.all_counts(side)
        rows, order = ids_of(model, side).rows(features.ids).sort()
        rated = counts[rows] > 0
        self._encoding = Encoding.learned(features.taken(order[rated]))
        matrix = self._encoding.encode(features.taken(order))
        self.matrix = matrix.placed(rows, len(counts)).to(model.scale)
        self._unrated = rows[~rated].to(model.scale.device)

        shares = _rating_shares(torch.zeros_like(counts).index_copy_(0, rows, counts[rows]))
        self._newcomers = Regression(
            self.matrix.after(self.matrix.dense.new_ones(len(counts), 1)),
            shares / shares.square().numpy().sum(),  # which add up to what the rows are worth
            1 + model.rank,
        )

    def publish(self, coefficients: Tensor) -> None:
        """`coefficients` give the features' share in the centers of the rows that have ratings."""
        model, side = self._model, self._side
        to_rows = self._newcomers.most_likely(as_table(table_of(model, side)))
        embeddings = self._newcomers.matrix.times(to_rows).index_select(0, self._unrated)
        set_rows(model, side, self._unrated, embeddings)
        maps = coefficients.clone(), to_rows, self.matrix.times(coefficients)
        model.add_module(f"{side}_features", SideFeatures(side, self._encoding.rules, *maps))


def feature_fits(
    features: dict[Side, Features], model: MatrixFactorization
) -> dict[Side, FeatureFit]:
    return {side: FeatureFit(side, own, model) for side, own in features.items()}


def _rating_shares(counts: Tensor) -> Tensor:
    """Weights [rows] that sum to 1, for the regression of the cold-start embeddings.

    They grow with a row's count, since new ids matter as far as they get ratings, and they level
    off, so that a few hits cannot decide the regression.
    """
    ascending = counts.sort().values
    median = ascending[torch.searchsorted(ascending.cumsum(0), (counts.sum() + 1) // 2)]
    shares = counts.double() / (counts + _SATURATION * median)
    return shares / shares.numpy().sum()
