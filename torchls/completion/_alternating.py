"""Alternating least squares, for explicit and implicit feedback alike."""

from abc import abstractmethod
from dataclasses import dataclass

from torchls.completion._half_step import HalfStep
from torchls.completion._limits import check_count
from torchls.completion._model import MatrixFactorization
from torchls.completion._objective import Objective
from torchls.completion._run import Place, Run
from torchls.completion._settings import check_choice
from torchls.completion._sides import SIDES, parameters
from torchls.completion._trainer import Trainer
from torchls.data import Ratings

_MAX_CG_STEPS = 10_000
# An exact solve costs no more than a few CG steps up to this rank...
_EXACT_RANK = 16
# ...and an exact epoch of so many multiplications takes about a hundredth of a second.
_EXACT_PRODUCTS = 2**28


@dataclass(frozen=True, kw_only=True)
class AlternatingTrainer(Trainer):
    solver: str = "auto"
    cg_steps: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("solver", self.solver, ("auto", "cholesky", "cg"))
        check_count("cg_steps", self.cg_steps, _MAX_CG_STEPS)
        self._objective()

    @abstractmethod
    def _objective(self) -> Objective: ...

    def _start(self, train: Ratings, model: MatrixFactorization, place: Place) -> Run:
        return _AlternatingRun(train, model, place, 0 if self._exact(train) else self.cg_steps)

    def _exact(self, train: Ratings) -> bool:
        if self.solver != "auto":
            return self.solver == "cholesky"
        rows = train.num_users + train.num_items
        products = (len(train) + rows * self.rank // 6) * self.rank**2
        return self.rank <= _EXACT_RANK or products <= _EXACT_PRODUCTS


class _AlternatingRun(Run):
    def __init__(
        self, train: Ratings, model: MatrixFactorization, place: Place, cg_steps: int
    ) -> None:
        self._model, self._count, self._cg_steps = model, len(train), cg_steps
        targets = model._objective.targets
        self._half_steps = {side: HalfStep(train, side, place, targets) for side in SIDES}
        if model._objective.implicit:
            self.figure = "train_loss"

    def epoch(self, number: int) -> float:
        model = self._model
        for side, half_step in self._half_steps.items():
            problem = model._objective.problem(model, side, self._cg_steps)
            squared_error = half_step.solve(problem, parameters(model, side))
        loss = max(squared_error, 0) / self._count  # rounding can take a perfect fit below 0
        return loss if model._objective.implicit else loss**0.5 * float(model.scale)
