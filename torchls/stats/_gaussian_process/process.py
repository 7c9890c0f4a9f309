"""Exact Gaussian process regression."""

import json
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_integer
from torchls._core.modules import PreciseModule
from torchls.errors import ConvergenceWarning, InputError, NotPositiveDefiniteError, ShapeError
from torchls.stats._gaussian_process.kernels import GaussianKernel, register_log
from torchls.stats._inference.laws import seeded, standard_normal
from torchls.stats._reading.arrays import ArrayLike, as_matrix, as_vector, check_positive, require
from torchls.stats._reading.columns import Columns, read_data

_DIAGONAL_BLOCK = 256


class GaussianProcess(PreciseModule):
    """Regression with uncertainty, by a Gaussian process prior on the function.

    Until it is given data it stands for the prior. Each call factors the n x n covariance afresh,
    in O(n^3), so predict many points at a time. No jitter is ever added: a covariance that is not
    positive definite raises `NotPositiveDefiniteError`. Settings are kept in float64, and the
    work is done in the dtype and on the device of the training inputs.

    Args:
        kernel: maps x (n, d) and z (m, d) to covariances (n, m); a module's parameters are
            learned. Default `GaussianKernel()`.
        noise: the noise variance that all rows share. Zero interpolates, and is not learned.
        mean: the prior mean: a number, or a function or module from (n, d) to (n,) or (n, 1).
        learn_noise: whether `noise` is a parameter.

    Example:
        >>> X = torch.randn(30, 1)
        >>> gp = GaussianProcess(torchls.stats.GaussianKernel(), noise=0.1).fit(X, X[:, 0].sin())
        >>> prediction = gp(torch.randn(5, 1))
        >>> prediction.mean.shape, prediction.stddev.shape
        (torch.Size([5]), torch.Size([5]))
    """

    log_noise: Tensor
    _X: Tensor
    _y: Tensor
    _row_noise: Tensor

    def __init__(
        self,
        kernel: Callable[[Tensor, Tensor], Tensor] | None = None,
        *,
        noise: float = 1.0,
        mean: float | Callable[[Tensor], Tensor] = 0.0,
        learn_noise: bool = True,
    ) -> None:
        super().__init__()
        self.kernel = GaussianKernel() if kernel is None else kernel
        if not callable(self.kernel):
            raise InputError(f"kernel must be callable, such as GaussianKernel(), not {kernel!r}")
        self.mean = mean
        register_log(self, "noise", noise, learn=learn_noise)
        for name in ("_X", "_y", "_row_noise"):
            self.register_buffer(name, torch.empty(0))
        self._names: tuple[str, ...] = ()

    @property
    def noise(self) -> Tensor:
        """The shared noise variance."""
        return self.log_noise.exp()

    def condition(self, X: ArrayLike, y: ArrayLike, *, noise: ArrayLike | None = None) -> Self:
        """Take X (n, d) and y (n,) as the data, and leave the parameters as they are.

        `noise` gives each row's own variance (n,), used in place of the shared one.
        """
        inputs, targets, columns = read_data(X, y)
        row_noise = inputs.new_empty(0)
        if noise is not None:
            row_noise = as_vector("noise", noise, len(inputs), inputs, broadcast=True)
            require(row_noise >= 0, "noise must be zero or more", "pass variances")
        self._X, self._y, self._row_noise = (
            tensor.to(columns.dtype, copy=True) for tensor in (inputs, targets, row_noise)
        )
        self._names = columns.names if columns.from_frame else ()
        return self

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        criterion: str = "evidence",
        max_steps: int = 200,
        tolerance: float = 1e-9,
    ) -> Self:
        """`condition` on the data, then tune every parameter that requires a gradient by L-BFGS.

        The search starts at the present values and finds a local optimum.

        Args:
            criterion: "evidence", or "loo" for the leave-one-out log predictive density.
            max_steps: running out of them gives a `ConvergenceWarning`.
            tolerance: stop once a step changes the criterion per row by less.
        """
        check_choice("criterion", criterion, ["evidence", "loo"])
        check_integer("max_steps", max_steps, 1)
        check_positive("tolerance", tolerance)
        self.condition(X, y, noise=noise)
        self._X, self._y, self._row_noise = map(Tensor.detach, (self._X, self._y, self._row_noise))

        def loss() -> Tensor:
            if criterion == "evidence":
                return -self.log_evidence() / len(self._y)
            return -self.leave_one_out().log_prob(self._y).mean()

        _minimize(loss, [p for p in self.parameters() if p.requires_grad], max_steps, tolerance)
        return self

    @full_precision
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood of the data: a scalar, differentiable in the parameters."""
        lower, whitened = self._factor()
        constant = len(lower) * math.log(2 * math.pi) / 2
        return -whitened.square().sum() / 2 - lower.diagonal().log().sum() - constant

    @full_precision
    def leave_one_out(self) -> Normal:
        """The law (n,) of each training response given all the other rows."""
        lower, whitened = self._factor()
        weights = torch.linalg.solve_triangular(lower.mT, whitened, upper=True).squeeze(-1)
        precision = torch.cholesky_inverse(lower).diagonal()
        return Normal(self._y - weights / precision, precision.rsqrt())

    def forward(self, Z: ArrayLike, *, obs: bool = False) -> Normal:
        """The law (m,) of the function at each row of Z (m, d); `obs` adds the shared noise."""
        points = self._read(Z)
        mean, explained = self._posterior(points)
        blocks = points.split(_DIAGONAL_BLOCK)
        variance = torch.cat([self.kernel(block, block).diagonal() for block in blocks])
        variance = variance - explained.square().sum(0)
        if obs and len(self._row_noise):
            raise InputError(
                "each training row had its own noise, so a new row's is unknown; "
                "leave obs=False and add that noise to the variance"
            )
        if obs:
            variance = variance + self.noise.to(variance)
        return Normal(mean, variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt())

    def predict(self, Z: ArrayLike) -> Tensor:
        """The mean (m,) at the rows of Z (m, d), without gradients."""
        with torch.no_grad():
            return self._posterior(self._read(Z))[0]

    @full_precision
    def covariance(self, Z: ArrayLike) -> Tensor:
        """The joint covariance (m, m) of the function at Z (m, d). It may be singular."""
        points = self._read(Z)
        _, explained = self._posterior(points)
        return self.kernel(points, points) - explained.mT @ explained

    @full_precision
    @torch.no_grad()
    def sample(self, Z: ArrayLike, draws: int = 1, *, seed: int = 0) -> Tensor:
        """Joint draws (draws, m) of the function at Z (m, d)."""
        check_integer("draws", draws, 1)
        values, vectors = torch.linalg.eigh(self.covariance(Z))
        normals = standard_normal(draws, len(values), like=values, generator=seeded(seed))
        return self.predict(Z) + (normals * values.clamp_min(0).sqrt()) @ vectors.mT

    def extra_repr(self) -> str:
        noise = "per row" if len(self._row_noise) else f"{self.noise.item():.4g}"
        return f"noise={noise}, rows={len(self._y)}"

    def get_extra_state(self) -> Tensor:
        """The column names, as a tensor so that the state dict holds nothing else."""
        return torch.tensor(list(json.dumps(self._names).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the column names."""
        self._names = tuple(json.loads(bytes(state.byte().tolist())))

    def _read(self, Z: ArrayLike) -> Tensor:
        if not len(self._y):
            return as_matrix("Z", Z)
        names = self._names or ("",) * self._X.shape[1]
        columns = Columns(names, bool(self._names), self._X.dtype, self._X.device)
        return columns.read(Z).to(columns.dtype)

    def _prior_mean(self, points: Tensor) -> Tensor:
        values = self.mean(points) if callable(self.mean) else self.mean
        return as_vector("the prior mean", values, len(points), points, broadcast=True)

    def _factor(self) -> tuple[Tensor, Tensor]:
        """L with LL' = k(X, X) + noise, and L^-1 (y - m(X)) as a column."""
        size = len(self._y)
        if not size:
            raise InputError("the process has no data yet; call fit or condition first")
        gram = self.kernel(self._X, self._X)
        if gram.shape != (size, size):
            raise ShapeError(f"the kernel must return ({size}, {size}), not {tuple(gram.shape)}")
        noise = self._row_noise if len(self._row_noise) else self.noise.to(gram).expand(size)
        covariance = gram + torch.diag(noise)
        lower, failed = torch.linalg.cholesky_ex(covariance)
        # Rounding can leave a small positive pivot where the true one is zero.
        rounding = math.sqrt(size) * torch.finfo(gram.dtype).eps * covariance.diagonal()
        if failed or not (lower.diagonal().square() > rounding).all():
            raise NotPositiveDefiniteError(
                "the kernel matrix plus noise is not positive definite, as happens with repeated "
                "or close inputs; raise the noise, or use float64"
            )
        centred = (self._y - self._prior_mean(self._X)).unsqueeze(-1)
        return lower, torch.linalg.solve_triangular(lower, centred, upper=False)

    @full_precision
    def _posterior(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean at `points`, and T (n, m) such that the data remove T'T from the covariance."""
        mean = self._prior_mean(points)
        if not len(self._y):
            return mean, points.new_zeros(0, len(points))
        lower, whitened = self._factor()
        explained = torch.linalg.solve_triangular(lower, self.kernel(self._X, points), upper=False)
        return mean + whitened.squeeze(-1) @ explained, explained

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        """The data buffers take the size and dtype of the saved ones."""
        for name in ("_X", "_y", "_row_noise"):
            if prefix + name in state_dict:
                saved = state_dict[prefix + name]
                setattr(self, name, torch.empty_like(saved, device=self._X.device))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _minimize(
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
