"""The k best keys for each query, without ever holding all the scores."""

from torchls.kernels.top_k.on_torch import all_scores
from torchls.kernels.top_k.problem import Limits, Lists, Scores, entries_of
from torchls.kernels.top_k.search import fingerprint, top_k

__all__ = ["Limits", "Lists", "Scores", "all_scores", "entries_of", "fingerprint", "top_k"]
