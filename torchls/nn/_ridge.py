"""The penalty that the solving layers share."""

import math

import torch
from torch import Tensor, nn

from torchls._core.checks import check_number
from torchls._core.modules import PreciseModule, state_dtype


class RidgeModule(PreciseModule):
    """Holds a ridge: a plain number, or a parameter for its logarithm, which keeps it positive."""

    log_ridge: nn.Parameter | None

    def __init__(
        self,
        ridge: float,
        learn_ridge: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        check_number("a learned ridge" if learn_ridge else "ridge", ridge, positive=learn_ridge)
        self._initial_ridge = float(ridge)
        storage = torch.empty((), device=device, dtype=state_dtype(dtype))
        self.register_parameter("log_ridge", nn.Parameter(storage) if learn_ridge else None)
        self.reset_parameters()

    @property
    def ridge(self) -> float | Tensor:
        """The current penalty; a 0-d tensor if it is learned."""
        if self.log_ridge is None:
            return self._initial_ridge
        # Mixed-precision wrappers lend a module half-precision copies of its parameters.
        return self.log_ridge.to(state_dtype(self.log_ridge.dtype)).exp()

    def reset_parameters(self) -> None:
        """Return a learned ridge to its first value."""
        if self.log_ridge is not None:
            nn.init.constant_(self.log_ridge, math.log(self._initial_ridge))

    def _ridge_arguments(self) -> tuple[Tensor | None, float]:
        """For an operator, which takes tensors and numbers apart: the learned and first ridge."""
        ridge = self.ridge
        return (ridge, self._initial_ridge) if isinstance(ridge, Tensor) else (None, ridge)

    def extra_repr(self) -> str:
        return f"ridge={self._initial_ridge}, learn_ridge={self.log_ridge is not None}"


def method_for(is_positive: bool, check: bool) -> str:
    """A positive ridge leaves no rank to decide, so without checks no value need be read."""
    return "cholesky" if is_positive and not check else "auto"
