"""Best-first lists, their filters and their metrics. They take scores, and know no model."""

from torchls.completion.ranking.results import Explanation, TopItems

__all__ = ["Explanation", "TopItems"]
