"""New rows of a model of implicit feedback."""

import dataclasses

from torchls._core.gram import gram
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns


def solve(task: RowTask) -> Unknowns:
    table = task.fixed.factors
    shared = task.cache.get(("gram", task.side), table, lambda: gram(table))
    targets = task.objective.targets(task.rows.values)
    task = task._replace(rows=task.rows._replace(values=targets)).compact()
    problem = task.objective.problem(task.side, Unknowns(table[:0]), task.mean, task.scale)
    return task.solved(dataclasses.replace(problem, fixed=task.fixed.factors, shared_gram=shared))
