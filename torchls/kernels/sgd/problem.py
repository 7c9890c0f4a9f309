"""Stochastic gradient steps, on any backend."""

import importlib
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor


class Table(NamedTuple):
    """The users or the items: contiguous tensors of one dtype. Steps change them in place."""

    factors: Tensor  # [rows, rank]
    biases: Tensor | None  # [rows]; both tables have them, or neither
    rates: Tensor  # [rows, 4]: the factor's step and penalty, then the bias's step and penalty


@dataclass(frozen=True, kw_only=True)
class StepProblem:
    """What a rating does to its user (factor p, bias b) and, likewise, to its item (q, c).

    With e = (value - shift) * scale - b - c - p'q, and all right-hand sides from before the step:

        p += step * (e q - penalty * p)
        b += bias_step * (e - bias_penalty * b)

    The ratings of a mini-batch all see the parameters from before it, and their changes add up.
    A rating has the weight w, which is `weight_scale` times its own, or else 1. So that a row whose
    weights in the batch add up to m does not overshoot, each of its ratings takes only

        w * step / (1 + max(m - 1, 0) * step * (penalty + stiffness)),

    and the same for the bias, with `bias_stiffness`.
    """

    users: Table
    items: Table
    shift: float = 0.0
    scale: float = 1.0
    weight_scale: float = 1.0
    stiffness: float = 0.0
    bias_stiffness: float = 0.0


class BatchStepper(Protocol):
    """Steps on mini-batches. `on_<backend>.py` has one as `Stepper`.

    The native backend has none: it steps rating by rating, as if each were a batch.
    """

    def __init__(self, problem: StepProblem) -> None: ...

    def step(
        self, user_rows: Tensor, item_rows: Tensor, values: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        """Take one step, without waiting for the device, and return the 0-d sum of w e^2.

        The arguments are contiguous, on the tables' device and of shape [n], where n may be 0. The
        rows are int64 and in range. Values and weights are float32 or float64, whatever the
        tables are.
        """


def stepper_class(backend: str) -> type[BatchStepper]:
    return importlib.import_module(f"torchls.kernels.sgd.on_{backend}").Stepper
