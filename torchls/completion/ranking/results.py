"""What users get back: ranked lists, their metrics, and explanations."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class TopItems:
    """A ranked list for each user or item that was asked about, in the order asked.

    Attributes:
        items: `items[n]` is a list of at most k raw item ids, best first.
        scores: `scores[n]` is a CPU tensor of their scores, of the same length.
        users: `users[n]` is the raw id of the user whom `recommend` made list n for. None for
            the lists of other methods.
    """

    items: list[list[Any]]
    scores: list[Tensor]
    users: list[Any] | None = None

    def __len__(self) -> int:
        return len(self.items)


class ListMetrics(dict[str, float]):
    """The result of `evaluate_lists`: a dict of means and intervals, with the rows behind them.

    Its keys are those of `Recommender.evaluate` for the ranking metrics, with `users` and
    `relevant`, and the count `users_without_list`.

    Attributes:
        per_user: Columns with a row for each user, as `pandas.DataFrame` takes them: `user`, their
            number of `relevant` items, and an array for each metric.
    """

    per_user: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Explanation:
    """A score, as `baseline` plus a contribution from each of the user's items.

    Attributes:
        items: At most k of the user's item ids, those that add most first.
        contributions: A CPU tensor of what each of them adds. The last ones may be negative.
        score: The unclipped prediction, as `recommend` gives it.
        baseline: What none of the user's items accounts for, such as the mean and the item's bias.
        scorers: The same score by its sources, such as "factors" and "trend", the largest first.
        item_scorers: For each of `items`, the scorer through which it adds most.
    """

    items: list[Any]
    contributions: Tensor
    score: float
    baseline: float
    scorers: dict[str, float] | None = None
    item_scorers: list[str] | None = None
