"""A factored system, and the one derivative rule that serves every method.

The system of `interface` is symmetric, so tangents and gradients solve it again with the same
factors. They do so through `System.solve`, which makes them differentiable in turn. A matrix that
lacks full rank adds the null-space terms of Golub and Pereyra, which hold while the rank does.
"""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy import broadcast_shapes
from torch import Tensor
from torch.autograd import forward_ad

from torchls._core.autodiff import (
    full_precision,
    is_tracked,
    mapped_first,
    variation,
    with_out_dims,
)
from torchls.solvers._operator import LinearOperator, Matrix, records_gradients
from torchls.solvers._system.interface import Factors, Method, Settings, Solved
from torchls.solvers._system.shared_matrix import SharedMatrix


@dataclass(frozen=True)
class System:
    """r + Mx = b, M'r - ridge x = c. Derivatives flow to `matrix` and `ridge`, not `factors`."""

    method: Method
    settings: Settings
    matrix: Matrix
    ridge: Tensor | None
    factors: Factors

    def solve(
        self,
        b: Tensor | None = None,
        c: Tensor | None = None,
        *,
        answer_only: bool = False,
        start: Tensor | None = None,
    ) -> Solved:
        """The shortest least-squares solution, for b (*, m, k) and c (*, q, k).

        `answer_only` is that of `Settings`, and is ignored if derivatives need both blocks.
        `start` is that of `Method`, and gets no derivative.
        """
        sides = [side for side in (b, c, start) if side is not None]
        own_batch = self.factors.rank.shape[:-2]
        if broadcast_shapes(own_batch, *(side.shape[:-2] for side in sides)) != own_batch:
            shared = SharedMatrix(own_batch, *sides)
            b, c, start = (s if s is None else shared.into_columns(s) for s in (b, c, start))
            solved = self.solve(b, c, answer_only=answer_only, start=start)
            return Solved._make(
                None if part is None else shared.into_batch(part) for part in solved
            )

        if isinstance(self.matrix, LinearOperator) and records_gradients(self.matrix, sides[0]):
            return self._attach_operator(self._solve_by_rule(b, c, start=start), c)
        return self._solve_by_rule(b, c, answer_only, start)

    def _solve_by_rule(
        self,
        b: Tensor | None = None,
        c: Tensor | None = None,
        answer_only: bool = False,
        start: Tensor | None = None,
    ) -> Solved:
        operands = self.matrix, self.ridge, b, c, start
        if is_tracked(*operands):
            return Solved(*_Rule.apply(self.method, self.settings, *operands, *self.factors))
        settings = replace(self.settings, answer_only=answer_only)
        with torch.no_grad():
            return self.method.solve(
                self.matrix, self.ridge, self.factors, b, c, settings, *_given(start)
            )

    def _attach_operator(self, solved: Solved, c: Tensor | None) -> Solved:
        """Add zeros through which gradients reach the tensors that an operator closes over."""
        matrix, r, x = self.matrix, solved.r.detach(), solved.x.detach()
        change = LinearOperator(
            lambda x: variation(matrix @ x.detach()),
            lambda r: variation(matrix.mT @ r.detach()),
            (r.shape[-2], x.shape[-2]),
        )
        dr, dx = self._tangents(r, x, c, change, None, torch.zeros_like(r), torch.zeros_like(x))
        return solved._replace(r=solved.r + dr, x=solved.x + dx)

    def _tangents(
        self,
        r: Tensor,
        x: Tensor,
        c: Tensor | None,
        d_matrix: Matrix | None,
        d_ridge: Tensor | None,
        db: Tensor,
        dc: Tensor,
    ) -> tuple[Tensor, Tensor]:
        solve = self._solve_by_rule
        if d_ridge is not None:
            dc = dc + d_ridge * x
        if d_matrix is None:
            return solve(db, dc)[:2]
        db, dc = db - d_matrix @ x, dc - d_matrix.mT @ r
        if not self._may_lack_rank():
            return solve(db, dc)[:2]

        if c is not None:
            dc = dc + solve(b=d_matrix @ self._null_part(c, r, x)).x
        dr, dx = solve(db, dc)[:2]
        turn = d_matrix.mT @ solve(c=x).r
        return dr, dx + self._null_part(turn, *solve(c=turn)[:2])

    def _matrix_gradient(
        self, r: Tensor, x: Tensor, c: Tensor | None, u: Tensor, v: Tensor, grad_x: Tensor | None
    ) -> Tensor:
        """A sum of outer products, made in one pass. (u, v) solves the system for the gradients."""
        pairs = [(u, -x), (r, -v)]
        if self._may_lack_rank():
            if grad_x is not None:
                pairs.append((self._solve_by_rule(c=x).r, self._null_part(grad_x, u, v)))
            if c is not None:
                pairs.append((self._solve_by_rule(c=v).r, self._null_part(c, r, x)))
        left, right = (torch.cat(parts, -1) for parts in zip(*pairs, strict=True))
        # A wide A is M transposed, and autograd would copy a gradient that is laid out otherwise.
        return (right @ left.mT).mT if self.settings.transposed else left @ right.mT

    def _may_lack_rank(self) -> bool:
        """The factors' layout often rules that out, with no need to read a value."""
        if self.method.iterative:
            return True
        return self.factors.right is not None and self.factors.left is not None

    def _null_part(self, c: Tensor, r: Tensor, x: Tensor) -> Tensor:
        """The part of c in the null space: what its solution leaves of the second equation."""
        missed = c - self.matrix.mT @ r
        if self.ridge is not None:
            missed = missed + self.ridge * x
        return missed.where(self.factors.rank.to(x.device) < x.shape[-2], 0)


class _Rule(torch.autograd.Function):
    """The factors are passed one by one, so that `torch.func` can see them."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Any, ...]:
        method, settings, matrix, ridge, b, c, start, *factors = arguments
        r, x, *report = method.solve(
            matrix, ridge, Factors(*factors), b, c, settings, *_given(start)
        )
        return r.detach(), x.detach(), *report  # autograd restricts outputs that are views

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.method, ctx.settings, matrix, ridge, _, c, _, *factors = inputs
        ctx.operator = matrix if isinstance(matrix, LinearOperator) else None
        saved = (None if ctx.operator else matrix, ridge, c, *output[:2], *factors)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.mark_non_differentiable(*(report for report in output[2:] if report is not None))
        ctx.set_materialize_grads(False)

    @staticmethod
    @full_precision
    def backward(ctx: Any, grad_r: Any, grad_x: Any, *_: Any) -> tuple[Any, ...]:
        gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if grad_r is None and grad_x is None:
            return tuple(gradients)
        system, c, r, x = _restore(ctx, ctx.saved_tensors)
        u, v = system._solve_by_rule(grad_r, grad_x)[:2]
        formulas = (
            lambda: system._matrix_gradient(r, x, c, u, v, grad_x),
            lambda: (v * x).sum((-2, -1), keepdim=True),
            lambda: u,
            lambda: v,
        )
        for place, formula in enumerate(formulas, start=2):  # matrix, ridge, b and c
            if ctx.needs_input_grad[place]:
                gradients[place] = formula()
        return tuple(gradients)

    @staticmethod
    @full_precision
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        d_matrix, d_ridge, db, dc = tangents[2:6]
        # torch turns forward mode off here, which would make a second forward derivative zero.
        with forward_ad._set_fwd_grad_enabled(True):
            primals = [t if t is None else forward_ad.unpack_dual(t)[0] for t in ctx.saved_tensors]
            system, c, r, x = _restore(ctx, primals)
            db = torch.zeros_like(r) if db is None else db
            dc = torch.zeros_like(x) if dc is None else dc
            return *system._tangents(r, x, c, d_matrix, d_ridge, db, dc), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, method: Method, settings: Settings, *values: Any) -> Any:
        matrix, ridge, b, c, start, *factors = mapped_first(values, in_dims[2:])
        system = System(method, settings, matrix, ridge, Factors(*factors))
        return with_out_dims(system.solve(b, c, start=start))


# `apply` asks for it on every call, and working it out takes longer than a small solve.
_Rule.forward.__signature__ = inspect.signature(_Rule.forward)  # type: ignore[attr-defined]


def _given(start: Tensor | None) -> list[Tensor]:
    return [] if start is None else [start]


def _restore(ctx: Any, saved: Any) -> tuple[System, Tensor | None, Tensor, Tensor]:
    matrix, ridge, c, r, x, *factors = saved
    settings = replace(ctx.settings, for_derivative=True)
    system = System(ctx.method, settings, ctx.operator or matrix, ridge, Factors(*factors))
    return system, c, r, x
