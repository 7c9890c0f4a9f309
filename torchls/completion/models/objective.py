"""The hyperparameters of the loss. A model keeps them, so that a fold-in minimizes the same."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchls._core.checks import check_flags, check_number
from torchls.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The fields are stored in model files: add to them, but never rename one."""

    reg: tuple[float, float] = (10.0, 10.0)
    reg_per_rating: float = 0.02
    bias_reg: float = 3.0
    implicit: bool = False
    alpha: float = 1.0
    log_unit: float | None = None  # the value whose confidence is 1 + alpha; None is linear
    nonnegative: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "reg", user_item_pair("reg", self.reg))
        check_flags(implicit=self.implicit, nonnegative=self.nonnegative)
        for name in ("reg_per_rating", "bias_reg", "alpha", "log_unit"):
            if (value := getattr(self, name)) is not None or name != "log_unit":
                check_number(name, value, positive=name in ("alpha", "log_unit"))
                object.__setattr__(self, name, float(value))

    @property
    def metric(self) -> str:
        """The name of what `loss` returns."""
        return "train_loss" if self.implicit else "train_rmse"

    def loss(self, mean_squared_error: float, scale: float) -> float:
        loss = max(mean_squared_error, 0)  # rounding can take a perfect fit below 0
        return loss if self.implicit else loss**0.5 * scale


def user_item_pair(name: str, value: float | Sequence[float]) -> tuple[float, float]:
    """One penalty for both sides, or one for each."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise InputError(f"{name} must be one number or a (user, item) pair, not {value!r}")
    for part in pair:
        check_number(name, part)
    return float(pair[0]), float(pair[1])
