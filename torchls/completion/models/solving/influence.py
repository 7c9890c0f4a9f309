"""What each of a user's ratings adds to a factorization's score (Hu, Koren and Volinsky, 2008).

With A the matrix of the user's normal equations, and z an item's factor, after a 1 if there are
biases, a rating of item j adds its term of the right-hand side times z_j' A^-1 z_i to item i.
"""

import torch
from torch import Tensor

from torchls.completion.models.solving import implicit
from torchls.completion.models.solving.task import RowTask


def shares(task: RowTask, item_row: int, user_factor: Tensor) -> Tensor:
    """[entries] for a task of one row, in float64 on the CPU."""
    is_implicit, (factors, biases, *_) = task.objective.implicit, task.fixed
    shared = implicit.summed_up(task)[0] if is_implicit else None
    problem = task.objective.problem("user", task.fixed, task.mean, task.scale, shared_gram=shared)
    _, columns, values, weights = (implicit.with_confidences(task) if is_implicit else task).rows
    items = torch.cat([columns.long(), columns.new_tensor([item_row])]).to(factors.device)
    design, targets = (
        factors[items].cpu().double(),
        (values.double() - problem.shift) * problem.scale,
    )
    weights = torch.ones_like(targets) if weights is None else weights.double()
    penalty = problem.penalty + problem.penalty_per_entry * float(weights.sum())
    penalties = design.new_full([design.shape[1]], penalty)
    if biases is not None:
        targets -= biases[items].cpu()[:-1]
        design = torch.nn.functional.pad(design, (1, 0), value=1.0)
        penalties = torch.nn.functional.pad(penalties, (1, 0), value=problem.bias_penalty)
    rated, wanted, matrix, pulls = design[:-1], design[-1], penalties.diag(), weights * targets
    if shared is not None:
        matrix += shared.cpu()
        weights, pulls = pulls.abs(), (1 + pulls.abs()) * (pulls > 0)
    found = pulls * (rated @ _solved(matrix.addmm_(rated.T * weights, rated), wanted))
    if shared is not None and found.any():
        # Training ends with the items' half-step, so the stored factor is not quite this solution.
        gap = user_factor.cpu().double() @ wanted - found.sum()
        found += gap * found.abs() / found.abs().sum()
    return found


def _solved(matrix: Tensor, vector: Tensor) -> Tensor:
    """The least solution, as a matrix without penalties may be singular."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or factor.diagonal().min() ** 2 < 1e-10 * matrix.diagonal().max():
        return torch.linalg.pinv(matrix, hermitian=True) @ vector
    return torch.cholesky_solve(vector.unsqueeze(1), factor).squeeze(1)
