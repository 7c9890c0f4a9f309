"""New rows of a model of ratings."""

from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import RowProblem, Unknowns, solve_one_row


def solve(task: RowTask) -> Unknowns:
    return solve_one_row(task.rows, _problem(task)) or _compactly(task.compact())


def _compactly(task: RowTask) -> Unknowns:
    return task.solved(_problem(task))


def _problem(task: RowTask) -> RowProblem:
    return task.objective.problem(task.side, task.fixed, task.mean, task.scale)
