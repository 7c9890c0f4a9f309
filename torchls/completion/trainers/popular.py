"""The baseline that every recommender should beat."""

from dataclasses import dataclass

import torch

from torchls._core.checks import check_number
from torchls.completion.models.trend import Trend
from torchls.completion.trainers.one_step import OneStepTrainer
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Popular(OneStepTrainer):
    """Recommends the items with the most users, to everyone. A score is that number of users.

    Args:
        half_life: A share of the log's events, such as 0.02. A user counts half once that share
            has come after their latest event with the item. None counts all users alike.

    Example:
        >>> clicks = Ratings(["ann", "bob", "cy"], ["tea", "tea", "jam"], times=[1, 2, 3])
        >>> Popular().fit(clicks).recommend("di").items
        [['tea', 'jam']]
        >>> Popular(half_life=0.1).fit(clicks).recommend("di").items
        [['jam', 'tea']]
    """

    half_life: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.half_life is not None:
            check_number("half_life", self.half_life, positive=True)
            if self.half_life > 1:
                raise InputError(
                    f"half_life is a share of the log's events and not a time, so it is at most "
                    f"1, not {self.half_life!r}; for a week of a year's log, give 7 / 365"
                )

    def _learn(self, train: Ratings, resources: Resources) -> Trend:
        like = torch.empty(0, dtype=resources.dtype, device=resources.device)
        if self.half_life is None:
            return Trend.learn(train, [], like)
        train.table.require_times("apply half_life to")
        return Trend.learn(train, [float(self.half_life)], like)
