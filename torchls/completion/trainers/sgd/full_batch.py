"""Full-batch gradient descent on the users and the items in turn."""

import dataclasses
import math

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls.completion.models.factorization import MatrixFactorization, row_solver
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.completion.training.weights import total_weight
from torchls.data import Ratings
from torchls.kernels.rows import RowProblem, Unknowns

_DENSE_COPIES = 2  # the matrix and its residuals


class DescentRun(Run):
    _model: MatrixFactorization

    def __init__(self, train: Ratings, model: MatrixFactorization, resources: Resources) -> None:
        self._model, self._count = model, total_weight(train)
        self._solver = row_solver(model)
        self._half_steps: dict[Side, HalfStep | _DenseHalfStep]
        if (matrix := _complete_matrix(train, model, resources)) is None:
            self._half_steps = {side: HalfStep(train, side, resources) for side in SIDES}
        else:
            self._half_steps = {"user": _DenseHalfStep(matrix), "item": _DenseHalfStep(matrix.T)}

    def epoch(self, number: int) -> float:
        for side, half_step in self._half_steps.items():
            # The first step of conjugate gradients goes down the gradient to the lowest point.
            problem = dataclasses.replace(self._solver.problem(side), cg_steps=1)
            squared_error = half_step.solve(problem, self._solver.unknowns(side))
        return self._model.objective.loss(squared_error / self._count, self._solver.scaling[1])


class _DenseHalfStep:
    """With no entry missing, all rows have the same curvature. One small matrix then scales all
    their gradients, which makes the descent as quick as subspace iteration."""

    def __init__(self, targets: Tensor) -> None:
        self._targets = targets

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> float:
        """Step all rows, and return the sum of squared errors."""
        (columns, rank), design, rows = problem.fixed.shape, problem.fixed, unknowns.factors
        penalties = design.new_full((rank,), problem.penalty + problem.penalty_per_entry * columns)
        if unknowns.biases is not None:  # a bias is one more entry of the factor, against ones
            design = torch.cat([design, design.new_ones(columns, 1)], dim=1)
            rows = torch.cat([rows, unknowns.biases.unsqueeze(1)], dim=1)
            penalties = torch.cat([penalties, penalties.new_full((1,), problem.bias_penalty)])

        residuals = torch.addmm(self._targets, rows, design.T, alpha=-1)
        if problem.fixed_biases is not None:
            residuals -= problem.fixed_biases
        downhill = (residuals @ design - penalties * rows).double()
        change = (downhill @ _inverse_curvature(design, penalties)).to(rows.dtype)

        unknowns.factors.add_(change.narrow(1, 0, rank))
        if unknowns.biases is not None:
            unknowns.biases.add_(change.select(1, rank))
        return float(residuals.addmm_(change, design.T, alpha=-1).square_().sum())


def _inverse_curvature(design: Tensor, penalties: Tensor) -> Tensor:
    """Directions that rounding alone has made, as when the rank exceeds the data's, get no step."""
    curvature = design.double().T @ design.double() + penalties.double().diag()
    if not curvature.isfinite().all():  # the epoch loop reports the overflow
        return curvature
    floor = max(torch.finfo(design.dtype).eps ** 1.5, len(curvature) * math.ulp(1))
    units = curvature.diagonal().sqrt().clamp(min=torch.finfo(torch.float64).tiny ** 0.25)
    units = units.outer(units)
    return torch.linalg.pinv(curvature / units, rtol=floor, hermitian=True) / units


def _complete_matrix(
    train: Ratings, model: MatrixFactorization, resources: Resources
) -> Tensor | None:
    """The standardized ratings, if each pair has one with no weight, and one process has room."""
    needed = _DENSE_COPIES * len(train) * resources.dtype.itemsize
    if (
        len(train) != train.num_users * train.num_items
        or train.weights is not None
        or resources.processes.count > 1
        or (resources.memory_budget is not None and needed > resources.memory_budget)
    ):
        return None
    dtype = torch.promote_types(train.values.dtype, resources.dtype)
    matrix = train.values.new_full((train.num_users, train.num_items), torch.nan, dtype=dtype)
    matrix.numpy()[train.user_rows.numpy(), train.item_rows.numpy()] = train.values.numpy()
    if matrix.isnan().any():  # a pair is missing because another is repeated
        return None
    return (
        matrix.sub_(float(model.mean))
        .div_(float(model.scale))
        .to(resources.device, resources.dtype)
    )
