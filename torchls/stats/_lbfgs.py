"""Tuning a Gaussian process's parameters."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchls.errors import ConvergenceWarning, NotPositiveDefiniteError


def minimize(
    loss: Callable[[], Tensor], parameters: list[nn.Parameter], max_steps: int, tolerance: float
) -> None:
    """Change `parameters` in place by L-BFGS, keeping to where `loss` can factor its covariance."""
    with torch.no_grad():
        worse_than_start = loss() + 1
    if not parameters:
        return
    optimizer = torch.optim.LBFGS(
        parameters,
        max_iter=max_steps,
        max_eval=25 * max_steps,
        tolerance_change=tolerance,
        line_search_fn="strong_wolfe",
    )

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        try:
            value = loss()
        except NotPositiveDefiniteError:
            return worse_than_start  # sends the line search back, where infinity would break it
        if value.requires_grad:
            value.backward()
        return value.detach()

    optimizer.step(evaluate)
    optimizer.zero_grad()
    if optimizer.state[parameters[0]]["n_iter"] >= max_steps:
        warnings.warn(
            f"the kernel's parameters had not converged after {max_steps} steps; "
            "call fit again to go on, or raise max_steps",
            ConvergenceWarning,
            stacklevel=3,
        )
