"""New rows of a model of implicit feedback."""

from torchls._core.gram import gram
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns


def solve(task: RowTask) -> Unknowns:
    table = task.fixed.factors
    shared = task.cache.get(("gram", task.side), table, lambda: gram(table))
    targets = task.objective.targets(task.rows.values)
    targets = targets if task.emphasis is None else targets * task.emphasis
    task = task._replace(rows=task.rows._replace(values=targets)).compact()
    scaling = task.mean, task.scale
    return task.solved(task.objective.problem(task.side, task.fixed, *scaling, shared_gram=shared))
