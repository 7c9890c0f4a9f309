"""New rows of a model of implicit feedback."""

import dataclasses

import torch
from torch import Tensor

from torchls._core.gram import gram
from torchls._core.sides import other
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.dense import eigh
from torchls.kernels.rows import RowProblem, Unknowns
from torchls.kernels.top_k import take_rows

# Above it, a row is solved in the Gram matrix's eigenbasis, for its length's cube and not rank^3.
LARGEST_DENSE_RANK = 128


def solve(task: RowTask) -> Unknowns:
    shared, eigenpairs = summed_up(task)
    task = with_confidences(task)
    if eigenpairs is not None and _problem(task, shared).penalized:
        return _in_eigenbasis(task, shared, *eigenpairs)
    return _densely(task, shared)


def with_confidences(task: RowTask) -> RowTask:
    """The values as the kernels take them."""
    targets = task.objective.targets(task.rows.values)
    targets = targets if task.emphasis is None else targets * task.emphasis
    return task._replace(rows=task.rows._replace(values=targets))


def summed_up(task: RowTask) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    """The fixed table's Gram matrix, and at a high rank its eigenvalues and eigenvectors."""
    table = task.fixed.factors
    if task.fixed_has_guesses:  # which training did not take for disliked by all
        table = table * (task.seen.counts(other(task.side)) > 0).to(table).unsqueeze(1)
    return task.cache.get(("gram", task.side), table, lambda: _summed_up(table))


def _summed_up(table: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
    shared = gram(table)
    if len(shared) <= LARGEST_DENSE_RANK or not shared.is_cpu or not shared.isfinite().all():
        return shared, None
    diagonal, basis = eigh(shared)
    return shared, (diagonal.clamp(min=0), basis)


def _problem(task: RowTask, shared: Tensor) -> RowProblem:
    return task.objective.problem(task.side, task.fixed, task.mean, task.scale, shared_gram=shared)


def _densely(task: RowTask, shared: Tensor) -> Unknowns:
    task = task.compact()
    return task.solved(_problem(task, shared))


def _in_eigenbasis(task: RowTask, shared: Tensor, diagonal: Tensor, basis: Tensor) -> Unknowns:
    turned, rank = task.compact(), len(basis)
    turned = turned._replace(fixed=Unknowns(turned.fixed.factors @ basis))
    if (centers := task.centers) is not None:
        turned = turned._replace(centers=torch.cat([centers[:, :1], centers[:, 1:] @ basis], 1))
    problem = dataclasses.replace(_problem(turned, diagonal), cg_steps=1, exact_length=rank)
    factors = turned.solved(problem).factors @ basis.T
    long = torch.nonzero(task.rows.offsets.diff() > rank)[:, 0]
    if len(long):
        own = take_rows(task.rows, long), None if centers is None else centers[long]
        factors[long] = _densely(task._replace(rows=own[0], centers=own[1]), shared).factors
    return Unknowns(factors)
