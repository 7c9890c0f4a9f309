"""Ordinary, weighted and ridge least squares."""

from typing import Any, cast

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import broadcast_batch, check_matrix
from torchls.solvers._compiling import operator
from torchls.solvers._complex import ComplexFactorization, any_complex, real_part
from torchls.solvers._factorization import Factorization
from torchls.solvers._inputs import as_columns, as_weights, like_solution, promote
from torchls.solvers._operator import LinearOperator
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult, direct_result
from torchls.solvers._small import solve_at_once


def lstsq(
    A: Tensor | LinearOperator,
    b: Tensor,
    method: str = "auto",
    ridge: float | Tensor = 0.0,
    weights: Tensor | None = None,
    rcond: float | None = None,
    precise: bool = False,
    *,
    rank: int | None = None,
    norm_ratio: float | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    start: Tensor | None = None,
    check: bool = True,
) -> LstsqResult:
    """The shortest x that minimises `sum(weights * (A @ x - b) ** 2) + ridge * |x| ** 2`.

    A may be tall or wide, and of any rank. The rank is decided on columns scaled to unit length;
    with a ridge it is that of the regularized problem, normally min(n, p). The solution is
    differentiable in A, b, `ridge` and `weights` while the rank stays constant. Mixed dtypes are
    promoted, to at least float32. A dense A and b may be complex.

    Args:
        A: a dense tensor; or one sparse matrix (torch or SciPy) or `LinearOperator`.
        b: one right-hand side or several.
        method: "auto" picks "cholesky", "qr" or "svd" for each batch member, and "lsqr" if A is not
            dense. "cholesky" and "qr" refuse what they cannot solve. "cod" (complete orthogonal),
            "svd", "lsqr" (iterative) and "sketch" (iterative, preconditioned by a factored
            sketch; for a very tall dense A) take any rank.
        ridge: at least 0; a number, or a tensor of one for each batch member.
        weights: at least 0, one for each row.
        rcond: singular values of the unscaled (weighted) A at or below `rcond` times the largest
            count as zero. With "auto" this calls for an SVD.
        precise: refine with extra-precise residuals, whatever the problem's size.
        rank: keep at most this many singular values ("auto" and "svd").
        norm_ratio: keep the fewest singular values that hold this share, in (0, 1], of A's
            Frobenius norm ("auto" and "svd"). 0.997 is a common choice.
        tolerance: the relative residual at which an iteration stops. Default: near eps.
        max_steps: an iteration's limit. Default for "lsqr": 10 min(n, p), and at least 200.
        start: where an iteration begins, shaped as the solution. It gets no gradient. If many x
            fit equally well, a part of it that A maps to zero may stay in the solution.
        check: refuse bad values. Without checks, a member that the method cannot solve gets NaN,
            and a named method does not make a GPU wait (but torch's SVD does).

    Shape:
        A (*, n, p), `ridge` (*), `weights` (*, n). b is a vector if its shape is (n,) or A's
        (*, n), and the solution is then (*, p). Otherwise b is (*, n, k) and the solution
        (*, p, k). Batch dimensions broadcast, and an A that is shared is factored once.

    Raises:
        ShapeError, NonFiniteError, InputError: for bad arguments.
        RankError: if the named method cannot solve a member.

    Example:
        >>> A = torch.tensor([[1.0, 1.0], [2.0, 2.0]])
        >>> fit = lstsq(A, torch.tensor([2.0, 4.0]))
        >>> fit.solution.round(decimals=4), fit.rank
        (tensor([1., 1.]), tensor(1))
    """
    ridges, ridge = (ridge, 0.0) if isinstance(ridge, Tensor) else (None, ridge)
    rest: tuple[Any, ...] = weights, start, rcond, rank, norm_ratio, tolerance, max_steps
    return LstsqResult(*_solve(cast(Tensor, A), b, ridges, ridge, method, precise, check, *rest))


@full_precision
def factorize(
    A: Tensor,
    *,
    method: str = "auto",
    ridge: float | Tensor = 0.0,
    weights: Tensor | None = None,
    rcond: float | None = None,
    precise: bool = False,
    rank: int | None = None,
    norm_ratio: float | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    check: bool = True,
) -> Factorization:
    """Factor A (*, n, p) once, to solve for right-hand sides that come later.

    The arguments are those of `lstsq`.

    Example:
        >>> factored = factorize(torch.randn(100, 5), ridge=0.1)
        >>> factored.solve(torch.randn(100)).solution.shape
        torch.Size([5])
    """
    options = Options(method, rcond, rank, norm_ratio, precise, tolerance, max_steps, check)
    return (ComplexFactorization if any_complex(A) else Factorization)(A, ridge, weights, options)


def _empty_result(*arguments: Any) -> tuple[Tensor, ...]:
    given_A, given_b, ridges, _, _, _, _, weights, start, *_ = arguments
    A, b = promote(A=real_part(given_A), b=real_part(given_b))
    check_matrix("A", A)
    columns = as_columns("b", b, A.shape, check=False)
    parts = {
        "A": A,
        "b": columns.matrix,
        "weights": A if weights is None else as_weights(weights, A, check=False),
        "ridge": A if ridges is None else ridges[..., None, None],
        "start": A if start is None else like_solution("start", real_part(start), A, columns),
    }
    batch = broadcast_batch(**{name: part.shape[:-2] for name, part in parts.items()})
    dtype = A.dtype.to_complex() if any_complex(given_A, given_b) else A.dtype
    solution = A.new_empty(*batch, A.shape[-1], columns.matrix.shape[-1], dtype=dtype)
    return (*direct_result(columns.shaped_alike(solution), A.new_empty(batch, dtype=torch.int64)),)


def _at_once(
    A: Tensor, b: Tensor, ridges: Any, ridge: float, method: str, precise: bool, _: bool, *rest: Any
) -> tuple[Tensor, ...] | None:
    for option in (ridges, *rest):
        if option is not None:
            return None
    return solve_at_once(A, b, ridge, precise) if method == "auto" else None


@operator("lstsq", _empty_result, shortcut=_at_once)
def _solve(
    A: Tensor,
    b: Tensor,
    ridges: Tensor | None,
    ridge: float,
    method: str,
    precise: bool,
    check: bool,
    weights: Tensor | None,
    start: Tensor | None,
    rcond: float | None,
    rank: int | None,
    norm_ratio: float | None,
    tolerance: float | None,
    max_steps: int | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    options = Options(method, rcond, rank, norm_ratio, precise, tolerance, max_steps, check, start)
    kind = ComplexFactorization if any_complex(A, b) else Factorization
    return kind(A, ridge if ridges is None else ridges, weights, options, b)._solve(b, start)
