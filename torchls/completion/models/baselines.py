"""Rules of thumb that a model's lists are compared with. They need only its history."""

from collections.abc import Callable
from functools import partial

import torch

from torchls._core.sparse_rows import identity_rows
from torchls.completion.models.history import History
from torchls.completion.models.profiles import profiles_of
from torchls.completion.models.queries import Queries
from torchls.kernels.top_k import Scores, SparseTerm

Baseline = Callable[[Queries], Scores]

_TIE_BREAK = 1e-6  # the trend's weight beside the log of a count of events


def baselines(history: History, include_seen: bool) -> dict[str, Baseline]:
    """Those that apply, by the name that their metrics start with."""
    popular = Scores((1, len(history.item_counts)), key_biases=history.popularity())
    recent = popular._replace(key_biases=torch.from_numpy(history.trend))
    found: dict[str, Baseline] = {"popularity": lambda _: popular}
    if history.has_times:
        found["recent_popularity"] = lambda _: recent
    if include_seen:
        found["most_bought"] = partial(_most_bought, history)
    return found


def _most_bought(history: History, queries: Queries) -> Scores:
    trend = torch.from_numpy(history.trend)
    profiles = profiles_of(queries.events(), len(queries.known), (), (), None)
    log_counts = torch.from_numpy(profiles.table[-1])  # the last profile, as there is no half-life
    identity = identity_rows(len(trend), trend.dtype)
    own = SparseTerm(profiles.pattern._replace(values=log_counts), identity)
    return Scores((len(queries.known), len(trend)), sparse=(own,), key_biases=_TIE_BREAK * trend)
