"""Best-first lists, their filters and their metrics. They take scores, and know no model."""

from torchls.completion.ranking.top_items import TopItems

__all__ = ["TopItems"]
