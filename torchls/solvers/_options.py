"""The options of `lstsq`, and their checks."""

import dataclasses
from dataclasses import dataclass

from numpy import broadcast_shapes
from torch import Tensor

from torchls._core.checks import check_choice, check_integer, check_number
from torchls._core.tensor_checks import rank_tolerance
from torchls.errors import InputError
from torchls.solvers._methods import METHODS
from torchls.solvers._operator import Matrix
from torchls.solvers._system.conditioning import can_widen, default_cutoff, stored_cutoff
from torchls.solvers._system.interface import Factors, Settings, constant_rank


@dataclass(frozen=True)
class Options:
    """The arguments of `lstsq` that say how to solve, as opposed to what.

    Attributes:
        computed: A came from long sums in its dtype, so its rank is no surer than their rounding.
        paired: A stands for a complex matrix, and has each singular value twice.
    """

    method: str = "auto"
    rcond: float | None = None
    rank: int | None = None
    norm_ratio: float | None = None
    precise: bool = False
    tolerance: float | None = None
    max_steps: int | None = None
    check: bool = True
    start: Tensor | None = None
    computed: bool = False
    paired: bool = False

    @property
    def truncates(self) -> bool:
        limits = self.rcond, self.rank, self.norm_ratio
        return self.method in ("auto", "svd") and limits != (None, None, None)

    def settings(self, A: Tensor, has_ridge: bool = False) -> Settings:
        method = METHODS[self.method]
        # The methods that need full rank refuse in A's own dtype, unless a ridge provides it.
        widen = can_widen(A) and (method.any_rank or has_ridge)
        widen &= not (method.iterative or self.truncates or self.computed)
        cutoff = stored_cutoff(A) if widen else default_cutoff(A)
        return Settings(
            cutoff=cutoff if self.rcond is None else rank_tolerance(A, self.rcond),
            equilibrate=self.rcond is None,
            transposed=A.shape[-2] < A.shape[-1],
            precise=self.precise,
            check=self.check,
            may_read=(self.check or self.method == "auto") and not A.is_meta,
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            widen=widen,
        )

    def checked(self, matrix: Matrix) -> "Options":
        """These options, if they suit the matrix. For one that is not dense, "auto" is LSQR."""
        if self.method == "auto" and not isinstance(matrix, Tensor):
            return dataclasses.replace(self, method="lsqr").checked(matrix)
        check_choice("method", self.method, list(METHODS))
        if self.method != "lsqr" and not isinstance(matrix, Tensor):
            raise InputError(
                f"method={self.method!r} needs a dense A; use method='lsqr', or A.to_dense()"
            )
        iterative, spectral = METHODS[self.method].iterative, self.method in ("auto", "svd")
        applies = {
            "rcond": not iterative,
            "precise": not iterative,
            "rank": spectral,
            "norm_ratio": spectral,
            "tolerance": iterative,
            "max_steps": iterative,
            "start": iterative,
        }
        for name, is_used in applies.items():
            if not is_used and getattr(self, name) != getattr(Options, name):
                raise InputError(
                    f"{name} does not apply to method={self.method!r}; leave it out, or choose "
                    f"another method"
                )

        for name in ("rcond", "norm_ratio", "tolerance"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=name == "norm_ratio")
        if self.norm_ratio is not None and self.norm_ratio > 1:
            raise InputError(f"norm_ratio must be at most 1, not {self.norm_ratio!r}")
        if self.rank is not None:
            check_integer("rank", self.rank, 0, min(matrix.shape[-2:]))
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)
        return self


def _factorize_empty(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    batch = broadcast_shapes(matrix.shape[:-2], () if ridge is None else ridge.shape[:-2])
    right = matrix.new_zeros(*batch, matrix.shape[-1], matrix.shape[-1])
    return Factors(constant_rank(right, 0), right=right)


# A stored `Factorization` names that function, in this module.
EMPTY = METHODS["qr"]._replace(factorize=_factorize_empty)
