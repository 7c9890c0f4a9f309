"""Mini-batch steps in plain torch, for any device."""

import torch
from torch import Tensor

from torchls.kernels.sgd.problem import StepProblem, Table


class Stepper:
    def __init__(self, problem: StepProblem) -> None:
        self._problem = problem
        self._users, self._items = _Side(problem, problem.users), _Side(problem, problem.items)

    def step(
        self, user_rows: Tensor, item_rows: Tensor, values: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        problem = self._problem
        p, user_biases = self._users.look_up(user_rows)
        q, item_biases = self._items.look_up(item_rows)
        errors = (values - problem.shift).mul_(problem.scale).to(p.dtype)
        errors -= torch.linalg.vecdot(p, q)
        if user_biases is not None and item_biases is not None:
            errors -= user_biases + item_biases
        if weights is None:
            weights = torch.ones_like(errors)
        else:
            weights = (weights * problem.weight_scale).to(errors)
        self._users.move(user_rows, errors, weights, p, user_biases, q)
        self._items.move(item_rows, errors, weights, q, item_biases, p)
        return errors.square().mul_(weights).sum()


class _Side:
    def __init__(self, problem: StepProblem, table: Table) -> None:
        self._table = table
        self._stiffness, self._bias_stiffness = problem.stiffness, problem.bias_stiffness
        self._tally = table.factors.new_zeros(len(table.factors))  # all zero between steps

    def look_up(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        factors, biases, _ = self._table
        return (
            factors.index_select(0, rows),
            None if biases is None else biases.index_select(0, rows),
        )

    def move(
        self,
        rows: Tensor,
        errors: Tensor,
        weights: Tensor,
        factors: Tensor,
        biases: Tensor | None,
        others: Tensor,
    ) -> None:
        table, repeats = self._table, self._repeats(rows, weights)
        step, penalty, bias_step, bias_penalty = table.rates.index_select(0, rows).unbind(1)
        step = _crowded(step, penalty + self._stiffness, repeats).mul_(weights)
        change = others * (step * errors).unsqueeze(1)
        change.addcmul_(factors, (step * penalty).unsqueeze(1), value=-1)
        table.factors.index_add_(0, rows, change)
        if table.biases is not None and biases is not None:
            bias_step = _crowded(bias_step, bias_penalty + self._bias_stiffness, repeats).mul_(
                weights
            )
            table.biases.index_add_(0, rows, bias_step * (errors - bias_penalty * biases))

    def _repeats(self, rows: Tensor, weights: Tensor) -> Tensor:
        """For each rating, by how much its row's weights in the batch exceed 1.

        `bincount` and `unique` would wait for the device to learn their result's size.
        """
        self._tally.index_add_(0, rows, weights)
        counts = self._tally.index_select(0, rows)
        self._tally.index_fill_(0, rows, 0)
        return counts.sub_(1).clamp_(min=0)


def _crowded(step: Tensor, stiffness: Tensor, repeats: Tensor) -> Tensor:
    return step / (repeats * step * stiffness).add_(1)
