"""A blend's list for one user, by a direct call to the native search, as in `SingleRequest`."""

from typing import Any, NamedTuple

import numpy as np

from torchls.completion.models.blend import Blended
from torchls.completion.models.low_rank_links import LowRankLinks
from torchls.completion.models.scorer import SparseLinks
from torchls.completion.models.single_request import Request, SingleRequest
from torchls.completion.ranking import TopItems
from torchls.data import Ids


class _Prepared(NamedTuple):
    """One set of weights, with the scorers' tables as arrays that share their memory."""

    biases: np.ndarray
    band_scales: np.ndarray
    rest: float
    mixing: np.ndarray  # [scorers, profiles]: the weights of the scorers below, in their order
    dense: list[tuple[np.ndarray, np.ndarray]]  # sources and targets
    sparse: list[tuple[np.ndarray, ...]]


class SingleBlend(SingleRequest):
    def __init__(self, search: Any, scorers: list[Blended], item_ids: Ids) -> None:
        """`scorers` are those without and with `include_seen`."""
        solver, self._blend = scorers[0].factors.solver, scorers[0].blend
        super().__init__(search, solver, (), item_ids)
        self._user_factors, self._keys = (each.factors.numpy() for each in solver.tables.values())
        self._directions = self._blend.directions.numpy()
        inverse_gram = self._blend.inverse_gram
        self._inverse_gram: Any = None if inverse_gram is None else inverse_gram.numpy()
        self._prepared = [self._prepare(each) for each in scorers]

    def for_basket(self, *_: Any) -> TopItems | None:
        """Solving for a basket's factor takes far longer than the general way adds."""
        return None

    def _user_terms(self, user: int, request: Request) -> dict[str, Any]:
        own = self._prepared[bool(request.include_seen)]
        profiles = self._blend.profiles(self._solver.history.events_of_user(user), 1)
        items, factor = profiles.items, self._user_factors[user]
        weights = (own.mixing @ profiles.table[: own.mixing.shape[1]]).astype(factor.dtype)
        query = self._directions @ (factor @ self._directions * own.band_scales) + own.rest * factor
        dense = [(query[None], self._keys)]
        for row, (sources, targets) in zip(weights, own.dense, strict=False):
            if sources is self._keys:
                query += np.vecdot(self._inverse_gram, row @ sources[items])
            else:
                dense.append(((row @ sources[items])[None], targets))
        rows = zip(weights[len(own.dense) :], own.sparse, strict=True)
        sparse = [((profiles.offsets, items, row), links) for row, links in rows]
        return {"dense": tuple(dense), "sparse": tuple(sparse), "key_biases": own.biases}

    def _prepare(self, scorers: Blended) -> _Prepared:
        weights, dense, sparse = scorers.weights, {}, {}
        for name in weights:
            if name == "taste":
                dense[name] = self._keys, self._keys
            elif isinstance(scorer := scorers.components.get(name), LowRankLinks):
                dense[name] = scorer.sources.numpy(), scorer.targets.numpy()
            elif isinstance(scorer, SparseLinks):
                sparse[name] = (
                    scorer.bounds.numpy(),
                    scorer.columns.numpy(),
                    scorer.strengths.numpy(),
                )
        mixing = np.zeros((len(dense) + len(sparse), max(map(len, weights.values()))))
        for row, name in zip(mixing, [*dense, *sparse], strict=True):
            factor = scorers.components[name].settings.get("weight", 1) if name in sparse else 1
            row[: len(weights[name])] = np.multiply(weights[name], factor)
        used = np.flatnonzero(mixing.any(0)).max(initial=-1) + 1
        scales, rest = self._blend.band_scales(weights["factors"])
        biases = scorers.trend(weights["trend"]).numpy()
        return _Prepared(
            biases, scales.numpy(), rest, mixing[:, :used], [*dense.values()], [*sparse.values()]
        )
