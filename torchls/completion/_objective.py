"""What a half-step minimizes. A model keeps it, so that fold-in solves the same problem."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchls.completion._settings import check_choice, check_number, user_item_pair
from torchls.completion._sides import SIDES, Side, other, parameters
from torchls.kernels._gram import gram
from torchls.kernels._problem import RowProblem

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The fields are stored in model files: add to them, but never rename one."""

    reg: tuple[float, float] = (10.0, 10.0)
    reg_per_rating: float = 0.02
    bias_reg: float = 3.0
    implicit: bool = False
    alpha: float = 1.0
    log_unit: float | None = None  # the value whose confidence is 1 + alpha; None is linear

    def __post_init__(self) -> None:
        object.__setattr__(self, "reg", user_item_pair("reg", self.reg))
        check_choice("implicit", self.implicit, (False, True))
        for name in ("reg_per_rating", "bias_reg", "alpha", "log_unit"):
            if (value := getattr(self, name)) is not None or name != "log_unit":
                check_number(name, value, positive=name in ("alpha", "log_unit"))
                object.__setattr__(self, name, float(value))

    def targets(self, values: Tensor) -> Tensor:
        """Ratings as the kernels take them."""
        if self.log_unit is None:
            return values
        return values.abs().div_(self.log_unit).log1p_().div_(math.log(2)).copysign_(values)

    def problem(self, model: "MatrixFactorization", side: Side, cg_steps: int = 0) -> RowProblem:
        """The problem of one side's rows, with the other side as it is now."""
        fixed = parameters(model, other(side))
        penalty = self.reg[SIDES.index(side)]
        return RowProblem(
            fixed=fixed.factors,
            fixed_biases=fixed.biases,
            shared_gram=gram(fixed.factors) if self.implicit else None,
            shift=float(model.mean),
            scale=self.alpha if self.implicit else 1 / float(model.scale),
            penalty=penalty,
            penalty_per_entry=self.reg_per_rating,
            bias_penalty=self.bias_reg,
            # Without a penalty, only the exact solver finds a singular row's minimum-norm answer.
            cg_steps=cg_steps if penalty or self.reg_per_rating else 0,
        )
