"""Alternating least squares, for explicit and implicit feedback alike."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchls._core.checks import check_choice, check_integer
from torchls._core.sides import SIDES, Side, other
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.objective import Objective
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.data import Ratings
from torchls.kernels.rows import RowProblem, Unknowns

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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("solver", self.solver, ("auto", "cholesky", "cg"))
        check_integer("cg_steps", self.cg_steps, 1, _MAX_CG_STEPS)
        self._objective()

    @abstractmethod
    def _objective(self) -> Objective: ...

    def _start(self, train: Ratings, model: MatrixFactorization, resources: Resources) -> Run:
        return AlternatingRun(train, model, resources, self._steps(train, resources.device))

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

    def __init__(
        self, train: Ratings, model: MatrixFactorization, resources: Resources, cg_steps: int
    ) -> None:
        self._model, self._count, self._cg_steps = model, len(train), cg_steps
        targets = model._objective.targets
        self._half_steps = {side: HalfStep(train, side, resources, targets) for side in SIDES}
        self.figure = model._objective.figure
        self._mean, self._scale = float(model.mean), float(model.scale)  # reading waits for a GPU

    def epoch(self, number: int) -> float:
        for side, half_step in self._half_steps.items():
            squared_error = half_step.solve(*self._task(side))
        return self._model._objective.loss(squared_error / self._count, self._scale)

    def _task(self, side: Side, shared_gram: Tensor | None = None) -> tuple[RowProblem, Unknowns]:
        model, settings = self._model, (self._mean, self._scale, self._cg_steps, shared_gram)
        problem = model._objective.problem(side, model._table(other(side)), *settings)
        return problem, model._table(side)
