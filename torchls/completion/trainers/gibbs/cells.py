"""Biases that hold for one row during one span of time, with shorter spans inside longer ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls.completion.models.time_effects import BUCKETS, Level, cell_keys

_FIRST_VARIANCE = 0.02
_IDLE_VARIANCE = 1e-3  # where the data say nothing about it
_DAY = 86_400
# A span below a day must cut up the cells above it, and leave some with several ratings.
_LEAST_GROWTH, _MOST_CELLS = 1.2, 0.9


@dataclass
class _Layer:
    span: int
    keys: Tensor  # on the CPU
    parents: Tensor  # int32 [cells]: of the layer above, or rows
    variance: Tensor
    means: Tensor  # [cells]
    mean_variances: Tensor  # [2], as a `Level` has them


class Cells:
    """A row's effects are drawn together with its bias, since only their sums are well known."""

    def __init__(
        self,
        side: Side,
        rows: Tensor,
        times: Tensor,
        start: int,
        spans: Sequence[int],
        like: Tensor,
    ) -> None:
        """Of ratings with these rows and times, on the CPU. Each span divides the one before."""
        self._side, self._start = side, start
        spans = [span for span in spans if (int(times.max()) - start) // span < BUCKETS]
        finest, places = _distinct(cell_keys(rows, times, start, spans[-1]))
        owners, times = finest // BUCKETS, start + finest % BUCKETS * spans[-1]
        self._layers: list[_Layer] = []
        above = owners
        for span in spans:
            keys, own = cell_keys(owners, times, start, span).unique_consecutive(
                return_inverse=True
            )
            least = _LEAST_GROWTH * len(self._layers[-1].keys) if self._layers else 0
            if least and span < _DAY and not least <= len(keys) <= _MOST_CELLS * len(rows):
                continue
            parents = torch.empty_like(keys).scatter_(0, own, above).int().to(like.device)
            variance = like.new_tensor(_FIRST_VARIANCE)
            self._layers.append(
                _Layer(span, keys, parents, variance, like.new_zeros(len(keys)), variance.repeat(2))
            )
            above = own
        self._places = above.int()[places].to(like.device)
        self._row_of_cell = (self._layers[-1].keys // BUCKETS).int().to(like.device)
        self.totals = like.new_zeros(len(self._row_of_cell))  # of all layers, for the finest cells

    def state(self) -> dict[str, Tensor]:
        state = {"totals": self.totals}
        for layer in self._layers:
            state |= {
                f"{name}_{layer.span}": getattr(layer, name)
                for name in ("variance", "means", "mean_variances")
            }
        return state

    def of_ratings(self, biases: Tensor | None = None) -> Tensor:
        """Each rating's effects, and its row's bias if those are given."""
        totals = self.totals
        if biases is not None:
            totals = totals + biases.index_select(0, self._row_of_cell)
        return totals.index_select(0, self._places)

    def draw(
        self,
        precisions: Tensor,
        pulls: Tensor,
        centers: Tensor,
        bias_variance: float,
        share: float,
        generator: torch.Generator,
    ) -> Tensor:
        """Draw the effects and return the rows' biases, whose prior has those centers and variance.

        The biases and effects are to explain residuals with these `precisions`, and `pulls` are
        precisions times residuals. `share` is this sweep's in the running means.
        """
        # Upwards, each cell tells its parent what it knows, with its own effect integrated out.
        known, places, upward = (precisions, pulls), self._places, []
        for layer in reversed(self._layers):
            precisions, pulls = (_summed(each, places, len(layer.keys)) for each in known)
            kept = (precisions * layer.variance).add_(1).reciprocal_()
            upward.append((precisions, pulls, kept))
            known, places = (precisions * kept, pulls * kept), layer.parents
        precisions, pulls = (_summed(each, places, len(centers)) for each in known)
        variances = precisions.add_(1 / bias_variance).reciprocal_()
        totals = biases = _drawn(
            (pulls + centers / bias_variance) * variances, variances, generator
        )

        for layer, (precisions, pulls, kept) in zip(self._layers, reversed(upward), strict=True):
            totals, variances = totals.index_select(0, layer.parents), kept * layer.variance
            means = pulls.sub_(precisions.mul_(totals)).mul_(variances)
            effects = _drawn(means, variances, generator)
            totals += effects
            layer.means += effects.sub_(layer.means).mul_(share)
            # MacKay's update, since draws of the variance would creep where cells are small.
            left = _total(kept)
            now = torch.stack([layer.variance, layer.variance * left / len(kept)])
            layer.mean_variances += share * (now - layer.mean_variances)
            layer.variance.copy_(
                (_total(means.square_()) + _IDLE_VARIANCE) / (len(kept) - left + 1)
            )
        torch.sub(totals, biases.index_select(0, self._row_of_cell), out=self.totals)
        return biases

    def levels(self, like: Tensor) -> list[Level]:
        return [
            Level(
                self._side,
                self._start,
                each.span,
                each.keys,
                each.means.to(like, copy=True),
                each.mean_variances.to(like, copy=True),
            )
            for each in self._layers
        ]


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """As `unique` with its inverse, which is several times slower."""
    keys, order = keys.sort()
    distinct, places = keys.unique_consecutive(return_inverse=True)
    return distinct, torch.empty_like(places).scatter_(0, order, places)


def _summed(numbers: Tensor, places: Tensor, length: int) -> Tensor:
    return numbers.new_zeros(length).index_add_(0, places, numbers)


def _drawn(means: Tensor, variances: Tensor, generator: torch.Generator) -> Tensor:
    return torch.empty_like(means).normal_(generator=generator).mul_(variances.sqrt()).add_(means)


def _total(numbers: Tensor) -> Tensor:
    """Unlike torch's, NumPy's sum does not depend on the number of threads."""
    return numbers.new_tensor(numbers.numpy().sum()) if numbers.is_cpu else numbers.sum()
