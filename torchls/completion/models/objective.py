"""What a half-step minimizes. A model keeps it, so that fold-in solves the same problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchls._core.checks import check_flags, check_number
from torchls._core.gram import gram
from torchls._core.sides import SIDES, Side
from torchls.errors import InputError
from torchls.kernels.rows import RowProblem, Unknowns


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

    def targets(self, values: Tensor) -> Tensor:
        """Ratings as the kernels take them."""
        if self.log_unit is None:
            return values
        return values.abs().div_(self.log_unit).log1p_().div_(math.log(2)).copysign_(values)

    def few_targets(self, values: Sequence[float]) -> Sequence[float]:
        """The same without torch, which is slower for the few values of one request."""
        if (unit := self.log_unit) is None:
            return values
        target = {v: math.copysign(math.log2(1 + abs(v) / unit), v) for v in set(values)}
        return list(map(target.__getitem__, values))

    @property
    def figure(self) -> str:
        """The name of what `loss` returns."""
        return "train_loss" if self.implicit else "train_rmse"

    def loss(self, mean_squared_error: float, scale: float) -> float:
        loss = max(mean_squared_error, 0)  # rounding can take a perfect fit below 0
        return loss if self.implicit else loss**0.5 * scale

    def problem(
        self,
        side: Side,
        fixed: Unknowns,
        mean: float,
        scale: float,
        cg_steps: int = 0,
        shared_gram: Tensor | None = None,
    ) -> RowProblem:
        """One side's problem, given the other side's rows and perhaps their Gram matrix."""
        if self.implicit and shared_gram is None:
            shared_gram = gram(fixed.factors)
        penalty = self.reg[SIDES.index(side)]
        return RowProblem(
            fixed=fixed.factors,
            fixed_biases=fixed.biases,
            shared_gram=shared_gram,
            shift=mean,
            scale=self.alpha if self.implicit else 1 / scale,
            penalty=penalty,
            penalty_per_entry=self.reg_per_rating,
            bias_penalty=self.bias_reg,
            # Without a penalty, only the exact solver finds a singular row's minimum-norm answer.
            cg_steps=cg_steps if penalty or self.reg_per_rating else 0,
            nonnegative=self.nonnegative,
        )


def user_item_pair(name: str, value: float | Sequence[float]) -> tuple[float, float]:
    """One penalty for both sides, or one for each."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise InputError(f"{name} must be one number or a (user, item) pair, not {value!r}")
    for part in pair:
        check_number(name, part)
    return float(pair[0]), float(pair[1])
