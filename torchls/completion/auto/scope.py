"""How much a search may spend, and on which ratings."""

from dataclasses import dataclass
from typing import NamedTuple

from torchls.completion.models.factorization import MAX_RANK
from torchls.data import Ratings

_TABLE_COPIES = 3  # the factors, a rotated or padded copy of them, and room for all the rest


class Effort(NamedTuple):
    level: int  # 0 is quick
    sample: int  # ratings to search on, at most
    held_out: int  # ratings to validate on; small data is split several times to get them
    splits: int  # at most


EFFORTS = {
    "quick": Effort(0, sample=1_000_000, held_out=20_000, splits=2),
    "normal": Effort(1, sample=1_500_000, held_out=50_000, splits=5),
    "thorough": Effort(2, sample=6_000_000, held_out=200_000, splits=10),
}


@dataclass(frozen=True)
class Scope:
    """What a plan knows. It counts work and never reads a clock, so a search is repeatable."""

    whole: Ratings  # what the winner will learn
    sample: Ratings  # what the trials learn: all of it, or some users'
    effort: Effort
    numbers: int  # of the model's dtype that fit in memory

    @property
    def highest_rank(self) -> int:
        """That fits in memory."""
        rows = self.whole.num_users + self.whole.num_items
        return max(1, min(self.numbers // (_TABLE_COPIES * rows), MAX_RANK))
