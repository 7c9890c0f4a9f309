"""Chooses a trainer and its settings on held-out ratings."""

from torchls.completion.auto.goal import infer_goal
from torchls.completion.auto.narration import narrated_by
from torchls.completion.auto.search import Search
from torchls.completion.auto.trainer import Auto

__all__ = ["Auto", "Search", "infer_goal", "narrated_by"]
