"""A complex problem as a real one of twice the size, which every method and derivative serves.

A = P + iQ becomes [[P, -Q], [Q, P]], and b and x have their imaginary parts below the real ones.
That keeps sums, products, norms and conjugate transposes, and repeats each singular value.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import check_matrix
from torchls.errors import InputError
from torchls.solvers._factorization import Factorization
from torchls.solvers._inputs import (
    Columns,
    as_columns,
    as_weights,
    like_solution,
    promote,
    unmistakable,
)
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult


class ComplexFactorization(Factorization):
    """It holds a real copy of A, so A itself may change afterwards."""

    def __init__(
        self, A: Any, ridge: float | Tensor, weights: Tensor | None, options: Options, b: Any = None
    ) -> None:
        if not isinstance(A, Tensor) or A.layout != torch.strided:
            raise InputError(
                "a complex problem needs A as a dense tensor, not sparse or matrix-free"
            )
        template, _ = promote(A=real_part(A), b=real_part(b))
        check_matrix("A", template)
        rank = options.checked(template).rank
        options = replace(options, rank=rank and 2 * rank, paired=True)
        if weights is not None:
            weights = as_weights(weights, template, check=False).squeeze(-1).tile(2)
        super().__init__(real_matrix(A), ridge, weights, options, real_part(b))
        self._given = template.new_zeros(()).expand(template.shape)

    @property
    def rank(self) -> Tensor:
        return super().rank // 2

    @full_precision
    def solve_gram(self, c: Tensor) -> Tensor:
        columns = self._real_side("c", c, self._given.mT)
        return columns.shaped_alike(complex_columns(super().solve_gram(columns.matrix)))

    def __repr__(self) -> str:
        shape, dtype = tuple(self._given.shape), self._given.dtype.to_complex()
        return f"Factorization(shape={shape}, dtype={dtype})"

    def _solve(self, b: Tensor, start: Tensor | None) -> LstsqResult:
        columns = self._real_side("b", b, self._given)
        if start is not None:
            parts = (like_solution("start", part, self._given, columns) for part in _parts(start))
            start = torch.cat(list(parts), -2)
        fit = super()._solve(columns.matrix, start)
        return fit._replace(solution=columns.shaped_alike(complex_columns(fit.solution)))

    def _real_side(self, name: str, side: Tensor, A: Tensor) -> Columns:
        return real_columns(side, as_columns(name, real_part(side), A.shape, check=False), A)


def any_complex(*values: object) -> bool:
    return any(isinstance(value, Tensor) and value.is_complex() for value in values)


def real_part(value: Any) -> Any:
    """It stands for a complex argument in the checks of type and shape. Others pass unchanged."""
    return value.real if any_complex(value) and value.layout == torch.strided else value


def real_matrix(matrix: Tensor) -> Tensor:
    P, Q = _parts(matrix)
    return torch.cat([torch.cat([P, -Q], -1), torch.cat([Q, P], -1)], -2)


def real_columns(b: Tensor, real: Columns, A: Tensor) -> Columns:
    """A right-hand side for A, whose real part has been read as `real`."""
    matrix = torch.cat(_parts(b.unsqueeze(-1) if real.is_vector else b), -2)
    return real._replace(matrix=unmistakable(matrix, A))


def complex_columns(columns: Tensor) -> Tensor:
    return torch.complex(*columns.tensor_split(2, -2))


def _parts(tensor: Tensor) -> list[Tensor]:
    if any_complex(tensor):
        return [tensor.real, tensor.imag]
    return [tensor, torch.zeros_like(tensor)] if isinstance(tensor, Tensor) else [tensor]
