"""First-order update rules. Each yields its iterates without end."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchls._core.checks import check_integer, check_number
from torchls._core.tensors import concatenate, dot, largest_entries
from torchls.errors import InputError

_POWER_STEPS = 30


@dataclass(frozen=True)
class Quadratic:
    """f(x) = (|Ax - b|^2 + ridge |x|^2) / 2 + c'x for each column; values have shape (*, 1, k).

    `ridge` is (*, 1, 1), or (*, p, 1) for one on each coefficient.
    """

    A: Tensor
    b: Tensor
    ridge: Tensor
    c: Tensor
    radius: Tensor | float | None = None

    def origin(self) -> Tensor:
        return torch.zeros_like(self.A.mT @ self.b + self.ridge * self.c)

    def scaled(self, scales: Tensor) -> tuple["Quadratic", Tensor]:
        """As a function of x / unit, in which b has size 1 and no product underflows; and unit."""
        c = self.c / scales
        size = largest_entries(concatenate([self.b, c], -2), -2)
        radius = None if self.radius is None else self.radius / size  # then `scales` are ones
        ridge = self.ridge / scales / scales
        return Quadratic(self.A / scales.mT, self.b / size, ridge, c / size, radius), size / scales

    def gradient(self, x: Tensor) -> Tensor:
        return self.A.mT @ (self.A @ x - self.b) + self.ridge * x + self.c

    def curvature(self, direction: Tensor) -> Tensor:
        image = self.A @ direction
        return dot(image, image) + dot(direction, self.ridge * direction)

    def largest_curvature(self) -> Tensor:
        """By power iteration, whose slight underestimate leaves a step of 1 / it stable."""
        generator = torch.Generator().manual_seed(0)
        direction = torch.randn(self.A.shape[-1], 1, generator=generator).to(self.A)
        for _ in range(_POWER_STEPS):
            direction = self.A.mT @ (self.A @ direction) + self.ridge * direction
            direction = direction * reciprocal(length(direction))
        return self.curvature(direction)


@dataclass(frozen=True)
class Tuning:
    """The settings of `descent_lstsq` that the rules and the loop read."""

    step_size: float | None
    momentum: float
    batch_size: int
    radius: float | None
    seed: int
    tolerance: float
    max_steps: int
    check: bool

    def __post_init__(self) -> None:
        for name in ("step_size", "radius"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), positive=True)
        check_number("momentum", self.momentum)
        if self.momentum >= 1:
            raise InputError(f"momentum must be below 1, not {self.momentum!r}")
        check_integer("batch_size", self.batch_size, 1)
        check_integer("seed", self.seed, 0)
        check_number("tolerance", self.tolerance)
        check_integer("max_steps", self.max_steps, 1)


def line_descent(
    f: Quadratic,
    x: Tensor,
    tuning: Tuning,
    steer: Callable[[Tensor], Tensor] = lambda gradient: gradient,
) -> Iterator[Tensor]:
    """Steps against `steer(gradient)`: of a fixed size, or to the lowest point on that line."""
    while True:
        gradient = f.gradient(x)
        direction = steer(gradient)
        step = tuning.step_size or dot(gradient, direction) * reciprocal(f.curvature(direction))
        x = x - step * direction
        yield x


def greedy_descent(f: Quadratic, x: Tensor, tuning: Tuning) -> Iterator[Tensor]:
    def largest_coordinate(gradient: Tensor) -> Tensor:
        place = gradient.abs().argmax(-2, keepdim=True)
        return torch.zeros_like(gradient).scatter(-2, place, gradient.gather(-2, place))

    return line_descent(f, x, tuning, largest_coordinate)


def momentum_descent(f: Quadratic, x: Tensor, tuning: Tuning) -> Iterator[Tensor]:
    step = tuning.step_size or reciprocal(f.largest_curvature())
    velocity = torch.zeros_like(x)
    while True:
        velocity = tuning.momentum * velocity - step * f.gradient(x)
        x = x + velocity
        yield x


def projected_descent(f: Quadratic, x: Tensor, tuning: Tuning) -> Iterator[Tensor]:
    assert f.radius is not None
    step = tuning.step_size or reciprocal(f.largest_curvature())
    while True:
        x = within(x - step * f.gradient(x), f.radius)
        yield x


def minibatch_descent(f: Quadratic, x: Tensor, tuning: Tuning) -> Iterator[Tensor]:
    """Steps on f / n. Each epoch shuffles the rows; a default step size decays with the epochs."""
    count = f.A.shape[-2]
    longest_row = f.A.square().sum(-1, keepdim=True).amax(-2, keepdim=True)
    stable = reciprocal(f.largest_curvature() / count + longest_row / min(tuning.batch_size, count))
    generator = torch.Generator().manual_seed(tuning.seed)
    for epoch in itertools.count(1):
        step = tuning.step_size or stable / epoch**0.5
        # Equal batches weigh all rows alike, and a short last one would make the step unstable.
        order = torch.randperm(count, generator=generator).to(x.device)
        for rows in order.tensor_split(max(count // tuning.batch_size, 1)):
            A, b = f.A[..., rows, :], f.b[..., rows, :]
            x = x - step * (A.mT @ (A @ x - b) / len(rows) + (f.ridge * x + f.c) / count)
            yield x


RULES: dict[str, Callable[..., Iterator[Tensor]]] = {
    "gradient": line_descent,
    "momentum": momentum_descent,
    "minibatch": minibatch_descent,
    "greedy": greedy_descent,
    "projected": projected_descent,
}


def length(columns: Tensor) -> Tensor:
    return vector_norm(columns, dim=-2, keepdim=True)


def within(x: Tensor, radius: Tensor | float) -> Tensor:
    return x * (radius / length(x)).clamp_max(1)


def reciprocal(values: Tensor) -> Tensor:
    """1 / values, but 0 for 0."""
    return values.reciprocal().masked_fill(values == 0, 0)
