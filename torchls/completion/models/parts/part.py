"""The seams at which an optional part joins a factorization."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns
from torchls.kernels.top_k import Scores


class Sizes(NamedTuple):
    num_users: int
    num_items: int
    rank: int
    biases: bool


class Part(ABC):
    """A model holds it in `_parts[part.name]`. Its name is also its prefix in model files."""

    kinds: ClassVar[dict[str, type["Part"]]] = {}
    name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if name is not None:
            cls.name, cls.kinds[name] = name, cls

    @abstractmethod
    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors, and what JSON can hold, that `restored` needs."""

    @classmethod
    @abstractmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        """Raises ValueError, or whatever a lookup raises, if the contents are inconsistent."""

    def grown(self, num_users: int, num_items: int) -> "Part":
        """With room for new ids. This one is left as it is."""
        return self

    def moved(self, convert: Callable[[Tensor], Tensor]) -> "Part":
        """After `model.to()`. `convert` moves any tensor, and casts the floating-point ones."""
        return self

    def prepared(self, task: RowTask) -> RowTask:
        """The task of a fold-in or of baskets, with what this part adds to it."""
        return task

    def learned(self, task: RowTask) -> "Part":
        """After the task's rows have been folded in. This one is left as it is."""
        return self

    def solve(self, task: RowTask) -> Unknowns | None:
        """The rows of a fold-in or of baskets, or None to leave them to the objective."""
        return None

    def scored(self, scores: Scores, histories: Callable[[], SparseRows]) -> Scores:
        """With this part's terms, for users or baskets with these ratings."""
        return scores

    def offsets(self, pairs: "Pairs") -> Tensor | None:
        """What it adds to the predictions, before the model's mean and scale."""
        return None


class Pairs(NamedTuple):
    """What is to be predicted, on the CPU. A row of -1 is unknown."""

    user_rows: Tensor
    item_rows: Tensor
    times: Tensor | None  # int64 seconds
    histories: Callable[[Tensor], SparseRows]  # the ratings of the users with these rows
