"""Best-first lists, their filters and their metrics. They take scores, and know no model."""

from torchls.completion.ranking.results import Explanation, ListMetrics, TopItems

__all__ = ["Explanation", "ListMetrics", "TopItems"]
