"""The path of a solve, from top to bottom: check the arguments, factor A, solve for b.

`System.solve` ends in the method's own `solve`, which for a direct method is `refinement.solve`.
"""

from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import any_set, full_precision, is_tracked, untracked
from torchls._core.tensor_checks import broadcast_batch, check_finite, check_matrix, refuse
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.solvers._inputs import (
    Columns,
    as_columns,
    as_ridge,
    as_start,
    as_weights,
    like,
    promote,
    row_multipliers,
)
from torchls.solvers._methods import METHODS
from torchls.solvers._methods.truncation import truncate
from torchls.solvers._operator import (
    LinearOperator,
    Matrix,
    from_scipy,
    scale_rows,
    sparse_operator,
)
from torchls.solvers._options import EMPTY, Options
from torchls.solvers._result import LstsqResult, direct_result, iteration_result
from torchls.solvers._system import System
from torchls.solvers._system.interface import Factors


class Factorization:
    """A matrix A of shape (*, n, p), factored by `factorize`, ready for many right-hand sides.

    It refers to A, which must not be changed in place. Its solutions are differentiable in A,
    the ridge and the weights that it was made from.
    """

    def __init__(
        self,
        A: Any,
        ridge: float | Tensor,
        weights: Tensor | None,
        options: Options,
        b: Tensor | None = None,
    ) -> None:
        """`b`, if known already, takes part in choosing the dtype."""
        check = options.check
        self._A, self._template = _read_matrix(A, b, check)
        self._version = _version(self._A)
        self._ridge = as_ridge(ridge, self._template, check)
        self._weights = None if weights is None else as_weights(weights, self._template, check)
        self._check_batches()
        matrix = self._A
        if self._weights is not None:
            matrix = scale_rows(matrix, row_multipliers(self._weights))
        self._system = factor(matrix, self._ridge, options.checked(matrix), self._template)

    @property
    def rank(self) -> Tensor:
        """The numerical rank of each member, of shape (*); see `lstsq`."""
        return self._system.factors.rank[..., 0, 0].to(self._template.device)

    @full_precision
    def solve(self, b: Tensor) -> LstsqResult:
        """`lstsq(A, b)` in O(np) work for each column. b is converted to the dtype of A."""
        return self._solve(b, None)

    def _solve(self, b: Tensor, start: Tensor | None) -> LstsqResult:
        columns = self._read("b", b, self._template.shape)
        if start is not None:
            start = as_start(start, self._template, columns, self._system.settings.check)
            broadcast_batch(
                **{"A with its ridge and weights": self.rank.shape}, start=start.shape[:-2]
            )
        start = start if self._system.method.iterative else None  # an empty A needs no steps
        target = columns.matrix
        if self._weights is not None:
            target = row_multipliers(self._weights) * target
        is_wide = self._system.settings.transposed
        sides = (None, target) if is_wide else (target, None)
        solved = self._system.solve(*sides, answer_only=True, start=start)
        solution = solved.r if is_wide else solved.x
        if self._has_tracked_zero_weights():
            solution = self._attach_zero_weights(solution, columns.matrix)
        self._check_solution(solution)

        rank = self.rank.expand(solution.shape[:-2]).clone()
        solution = columns.shaped_alike(solution).contiguous()
        if solved.converged is None or solved.steps is None:
            return direct_result(solution, rank)
        return iteration_result(solution, solved.converged, solved.steps)._replace(rank=rank)

    @full_precision
    def solve_gram(self, c: Tensor) -> Tensor:
        """`pinv(A' diag(weights) A + ridge I) @ c`, for c of shape (*, p) or (*, p, k).

        With the identity for c, this is the unscaled covariance of the solution.
        """
        columns = self._read("c", c, self._template.mT.shape)
        solution = self._solve_gram(columns.matrix)
        self._check_solution(solution)
        return columns.shaped_alike(solution)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of A counts its changes afresh."""
        vars(self).update(state, _version=_version(state["_A"]))

    def __repr__(self) -> str:
        return f"Factorization(shape={tuple(self._template.shape)}, dtype={self._template.dtype})"

    def _read(self, name: str, side: Tensor, shape: tuple[int, ...]) -> Columns:
        if _version(self._A) != self._version:
            raise InputError("A was changed in place after it was factored; factorize it again")
        columns = as_columns(
            name, like(name, side, self._template), shape, self._system.settings.check
        )
        if columns.matrix.shape[:-2] != self.rank.shape:
            batches = {"A with its ridge and weights": self.rank.shape}
            broadcast_batch(**batches, **{name: columns.matrix.shape[:-2]})
        return columns

    def _solve_gram(self, c: Tensor) -> Tensor:
        if not self._system.settings.transposed:
            return -self._system.solve(c=c).x
        # For the system of A', r is ridge times the answer; without a ridge, x is pinv(A') c.
        r, x = self._system.solve(b=c)[:2]
        unpenalized = self._system.solve(c=x).r
        if self._ridge is None:
            return unpenalized
        is_zero = self._ridge == 0
        return torch.where(is_zero, unpenalized, r / self._ridge.masked_fill(is_zero, 1))

    def _has_tracked_zero_weights(self) -> bool:
        if self._weights is None or not is_tracked(self._weights):
            return False
        return not self._system.settings.may_read or any_set(self._weights == 0)

    def _attach_zero_weights(self, solution: Tensor, b: Tensor) -> Tensor:
        """Add the derivatives in weights that are 0, which cannot pass through a square root.

        The added terms are zero. Each round makes one more order of derivative exact.
        """
        assert self._weights is not None
        dormant = self._weights.where(self._weights == 0, 0)
        attached = solution
        for _ in range(2):
            pull = _product(self._A.mT, dormant * (b - _product(self._A, attached)))
            attached = solution + self._solve_gram(pull)
        return attached

    def _check_batches(self) -> None:
        if self._ridge is not None and self._weights is not None:
            broadcast_batch(ridge=self._ridge.shape[:-2], weights=self._weights.shape[:-2])
        is_batched = any(
            part is not None and part.ndim > 2 for part in (self._ridge, self._weights)
        )
        if is_batched and isinstance(self._A, LinearOperator):
            raise ShapeError(
                "a sparse or matrix-free A takes one ridge and one vector of weights; "
                "solve once for each"
            )

    def _check_solution(self, solution: Tensor) -> None:
        if self._system.settings.check:
            refuse(
                ~solution.isfinite().flatten(-2).all(-1),
                NonFiniteError,
                f"the solution, or a product with A, is not finite in {solution.dtype}",
                "rescale A and b, or use float64",
            )


def factor(matrix: Matrix, ridge: Tensor | None, options: Options, template: Tensor) -> System:
    """Factor `matrix`, or its transpose if wide. `template` has its shape, dtype and device."""
    method, settings = METHODS[options.method], options.settings(template, ridge is not None)
    tall = matrix.mT if settings.transposed else matrix
    if isinstance(tall, Tensor):
        # Three methods see NaN and infinity in something far smaller than A.
        sees_nan = options.method in ("auto", "cholesky", "sketch") and not options.truncates
        if options.check and not sees_nan:
            check_finite("A", tall)
        if tall.numel() == 0:
            method = EMPTY
        elif options.truncates:
            limits = options.rank, options.norm_ratio, options.paired
            tall, factors = truncate(tall, ridge, settings, *limits)
            return System(METHODS["svd"], settings, tall, ridge, factors)
    like = [] if isinstance(tall, Tensor) else [template.new_zeros(1, 1)]
    factors = Factors(*untracked(method.factorize, tall, ridge, settings, *like))
    return System(method, settings, tall, ridge, factors)


def _read_matrix(A: Any, b: Tensor | None, check: bool) -> tuple[Matrix, Tensor]:
    """A as a dense tensor or an operator, and a dense tensor of its shape, dtype and device."""
    if isinstance(A, LinearOperator):
        if b is None:
            raise InputError("an operator has no factors to keep; call lstsq for each b")
        return A, promote(b=b)[0].new_zeros(()).expand(A.shape)
    A, _ = promote(A=from_scipy(A), b=b)
    if A is not None and A.layout != torch.strided:
        template = torch.zeros((), dtype=A.dtype, device=A.device).expand(A.shape)
        return sparse_operator(A, check), template
    check_matrix("A", A)
    return A, A


def _product(A: Matrix, columns: Tensor) -> Tensor:
    """`A @ columns`, also for an operator and columns that have batch dimensions."""
    if isinstance(A, Tensor):
        return A @ columns
    rows_first = columns.movedim(-2, 0)
    return (A @ rows_first.flatten(1)).unflatten(1, rows_first.shape[1:]).movedim(0, -2)


def _version(A: Matrix) -> int | None:
    return A._version if isinstance(A, Tensor) and not A.is_inference() else None
