"""The k best keys for each query, without ever holding all the scores."""

from torchls.kernels.top_k.on_torch import all_scores
from torchls.kernels.top_k.problem import DenseTerm, Limits, Lists, Scores, SparseTerm
from torchls.kernels.top_k.search import fingerprint, ready_search, top_k

__all__ = [
    "DenseTerm",
    "Limits",
    "Lists",
    "Scores",
    "SparseTerm",
    "all_scores",
    "fingerprint",
    "ready_search",
    "top_k",
]
