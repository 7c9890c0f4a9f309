"""Alternating least squares, for explicit and implicit feedback alike."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchls._core.checks import check_choice, check_integer
from torchls._core.sides import SIDES, Side
from torchls.completion.models.factorization import MatrixFactorization, row_solver
from torchls.completion.models.objective import Objective
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.completion.trainers.features import FeatureCenters
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.run import Run
from torchls.completion.training.trainer import Job
from torchls.completion.training.weights import total_weight
from torchls.data import Ratings
from torchls.kernels.rows import RowProblem

_MAX_CG_STEPS = 10_000
# An exact solve costs no more than a few CG steps up to this rank. A GPU multiplies more for each
# byte that it reads, and an exact solve reads a quarter of what CG does.
_EXACT_RANK, _DEVICE_EXACT_RANK = 16, 64
# An exact epoch of so many multiplications is over in about a hundredth of a second.
_EXACT_PRODUCTS, _DEVICE_EXACT_PRODUCTS = 2**28, 2**33


@dataclass(frozen=True, kw_only=True)
class AlternatingTrainer(FactorizingTrainer):
    """Solves for the users and the items in turn.

    Args:
        cg_steps: Steps of conjugate gradients in each solve, where the solver is "cg".
    """

    solver: str = "auto"
    cg_steps: int = 3

    _takes_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("solver", self.solver, ("auto", "cholesky", "cg"))
        check_integer("cg_steps", self.cg_steps, 1, _MAX_CG_STEPS)
        self._objective()

    @abstractmethod
    def _objective(self) -> Objective: ...

    def _start(self, job: Job, model: MatrixFactorization) -> Run:
        return AlternatingRun(job, model, self._steps(job.train, job.resources.device))

    def _steps(self, train: Ratings, device: torch.device) -> int:
        """Of CG, or 0 for exact solves."""
        return 0 if self._exact(train, device) else self.cg_steps

    def _kernel_method(self, train: Ratings, device: torch.device) -> str:
        return "exact" if self._exact(train, device) else "cg"

    def _exact(self, train: Ratings, device: torch.device) -> bool:
        if self.solver != "auto":
            return self.solver == "cholesky"
        if device.type == "cpu":
            return self.rank <= _EXACT_RANK or self._products(train) <= _EXACT_PRODUCTS
        return self.rank <= _DEVICE_EXACT_RANK or self._products(train) <= _DEVICE_EXACT_PRODUCTS


class AlternatingRun(Run):
    _model: MatrixFactorization

    def __init__(self, job: Job, model: MatrixFactorization, cg_steps: int) -> None:
        self._model, self._count, self._cg_steps = model, total_weight(job.train), cg_steps
        self._features = FeatureCenters(job, model)
        self._solver = row_solver(model)
        _ = self._solver.scaling  # read now, so that no epoch waits for a GPU
        self._half_steps = {
            side: HalfStep(job.train, side, job.resources, self._solver.targets) for side in SIDES
        }
        self.metric = model.objective.metric

    def epoch(self, number: int) -> float:
        self._features.zero_cold_start_rows()
        for side, half_step in self._half_steps.items():
            coefficients = self._features.coefficients(side, number)
            problem, unknowns = self._problem(side), self._solver.unknowns(side)
            if coefficients is not None:
                centers = self._features.centers(side, self._rotated(coefficients))
                unknowns = unknowns._replace(centers=centers)
            squared_error = half_step.solve(problem, unknowns)
        return self._model.objective.loss(squared_error / self._count, self._solver.scaling[1])

    def state(self) -> dict[str, Tensor]:
        return super().state() | self._features.state()

    def publish(self) -> None:
        self._features.publish()

    def _rotated(self, table: Tensor) -> Tensor:
        """A table [any, 1 + rank] from before `_problem`, in the axes that the factors have now."""
        return table

    def _problem(self, side: Side) -> RowProblem:
        return self._solver.problem(side, self._cg_steps)
