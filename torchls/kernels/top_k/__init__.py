"""The k best keys for each query, without ever holding all the scores."""

from torchls.kernels.top_k.on_torch import all_scores
from torchls.kernels.top_k.problem import Limits, Lists, Scores, entries_of, take_rows
from torchls.kernels.top_k.search import fingerprint, ready_search, top_k

__all__ = [
    "Limits",
    "Lists",
    "Scores",
    "all_scores",
    "entries_of",
    "fingerprint",
    "ready_search",
    "take_rows",
    "top_k",
]
