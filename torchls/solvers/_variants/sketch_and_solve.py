"""Sketch and solve: an approximate solution from a much smaller problem."""

import math

import torch
from torch import Tensor

from torchls._core.autodiff import any_set, full_precision, variation
from torchls._core.checks import check_integer, check_number
from torchls._core.random import derive_seed, generator_for, normals
from torchls._core.tensor_checks import check_finite, refuse
from torchls._core.tensors import column_scales
from torchls.errors import InputError, RankError
from torchls.linalg import Sketch, quantize, randomized_svd
from torchls.linalg.internal import SAMPLING_KINDS
from torchls.solvers._factorization import Factorization
from torchls.solvers._inputs import dense_problem, unmistakable
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult, direct_result
from torchls.solvers._system.conditioning import default_cutoff

# With few columns the error varies widely about its mean, and more rows cost next to nothing.
_SMALLEST_DEFAULT_SIZE = 256


@full_precision
def sketched_lstsq(
    A: Tensor,
    b: Tensor,
    size: int | None = None,
    *,
    kind: str | Tensor | None = None,
    seed: int = 0,
    tolerance: float = 0.05,
    repeats: int = 1,
    bits: int | None = None,
    limit: float | None = None,
    rank: int | None = None,
    check: bool = True,
) -> LstsqResult:
    """An approximate `lstsq(A, b)` from a random sketch S; differentiable, with S held fixed.

    A tall A gives the solution of `S @ A @ x = S @ b`, whose residual is close to the least. A wide
    A, whose rows must be independent, gives an exact solution in the span of S's rows, longer than
    the shortest. For full accuracy use `lstsq(A, b, method="sketch")`.

    Args:
        A, b: (*, n, p), and (*, n) or (*, n, k), as for `lstsq`.
        size: what the longer side of A shrinks to. By default it follows from `tolerance`.
        kind: a kind of `torchls.linalg.Sketch`. Default "countsketch".
        seed: the same seed gives the same solution.
        tolerance: for a tall A, the mean relative excess of the squared residual to allow.
        repeats: average the solutions from this many independent sketches.
        bits, limit: for a tall A, round `S @ b` as `torchls.linalg.quantize` does.
        rank: instead, solve with this many triplets of `randomized_svd(A, rank, size=size)`.
        check: refuse NaN, infinity, and a sketch of lower rank than A.

    Example:
        >>> A, b = torch.randn(100_000, 20), torch.randn(100_000)
        >>> sketched_lstsq(A, b, 1000).solution.shape
        torch.Size([20])
    """
    A, columns = dense_problem(A, b, check=False)
    b = unmistakable(columns.matrix, A)
    is_wide = A.shape[-2] < A.shape[-1]
    check_integer("repeats", repeats, 1)
    check_number("tolerance", tolerance, positive=True)
    if (bits is None and limit is not None) or (bits is not None and is_wide):
        raise InputError("limit needs bits, and bits needs a tall A; leave them out")
    if check:
        check_finite("b", b)

    if rank is not None:
        if kind is not None or bits is not None or repeats != 1:
            raise InputError("kind, repeats and bits do not apply with rank; leave them out")
        fits = [_solve_low_rank(A, b, rank, size, seed, check)]
    else:
        if check and (isinstance(kind, Tensor) or kind in SAMPLING_KINDS):
            check_finite("A", A)  # the other kinds carry any bad entry into the sketch
        if size is None:
            short = min(A.shape[-2:])
            size = max(math.ceil(short + 1 + short / tolerance), _SMALLEST_DEFAULT_SIZE)
        kind = "countsketch" if kind is None else kind
        fits = []
        for own_seed in [seed, *(derive_seed(seed, f"repeat {i}") for i in range(1, repeats))]:
            S = Sketch(A.mT if is_wide else A, size, kind=kind, seed=own_seed, check=check)
            if is_wide:
                fits.append(_solve_wide(A, b, S, check))
            else:
                target = S @ b if bits is None else _rounded(S @ b, bits, limit, own_seed, check)
                fits.append(_solve_tall(A, target, S, check))
    solution = torch.stack([fit.solution for fit in fits]).mean(0)
    return direct_result(columns.shaped_alike(solution), fits[0].rank)


def _solve_tall(A: Tensor, sketched_b: Tensor, S: Sketch, check: bool) -> LstsqResult:
    factored = _factor_sketch(S @ A, check)
    if check and any_set(factored.rank < A.shape[-1]):
        refuse(
            _has_lost_rank(A.detach(), S, factored),
            RankError,
            "the sketch has a lower rank than A",
            'raise size, or use kind="hadamard" or "leverage", which keep lone rows',
        )
    return factored.solve(sketched_b)


def _factor_sketch(sketched: Tensor, check: bool) -> Factorization:
    return Factorization(sketched, 0.0, None, Options(check=check, computed=True))


def _has_lost_rank(A: Tensor, S: Sketch, factored: Factorization) -> Tensor:
    """A sketch that keeps the rank solves a consistent system exactly: try a random one."""
    probe = normals((A.shape[-1], 1), generator_for(0, "probe")).to(A) / column_scales(A).mT
    target = A @ probe
    missed = target - A @ factored.solve(S @ target).solution.detach()
    norm = torch.linalg.matrix_norm
    return norm(missed) > default_cutoff(A) ** 0.5 * norm(target)


def _solve_wide(A: Tensor, b: Tensor, S: Sketch, check: bool) -> LstsqResult:
    factored = _factor_sketch((S @ A.mT).mT, check)
    if check:
        cause = "the rows of the wide A are dependent, or became so in its sketch"
        refuse(factored.rank < A.shape[-2], RankError, cause, "raise size, or use lstsq")
    fit = factored.solve(b)
    return fit._replace(solution=(fit.solution.mT @ S).mT)


def _solve_low_rank(
    A: Tensor, b: Tensor, rank: int, size: int | None, seed: int, check: bool
) -> LstsqResult:
    U, values, Vh = randomized_svd(A, rank, size=size, seed=seed, check=check)
    kept = values > default_cutoff(A) * values[..., :1]
    solution = Vh.mT @ (U.mT @ b / values.where(kept, torch.inf).unsqueeze(-1))
    return direct_result(solution, kept.sum(-1).expand(solution.shape[:-2]))


def _rounded(values: Tensor, bits: int, limit: float | None, seed: int, check: bool) -> Tensor:
    """Rounding is unbiased, so the gradient of its mean passes straight through."""
    rounded = quantize(values, bits, limit=limit, seed=seed, check=check).dequantize()
    return rounded + variation(values)
