"""New rows of a model of ratings."""

from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns


def solve(task: RowTask) -> Unknowns:
    task = task.compact()
    return task.solved(task.objective.problem(task.side, task.fixed, task.mean, task.scale))
