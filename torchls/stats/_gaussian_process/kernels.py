"""Covariance functions whose settings can be learned."""

import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_integer
from torchls._core.modules import PreciseModule
from torchls._core.tensor_checks import check_matrix, check_shape
from torchls.errors import ShapeError
from torchls.stats._reading.arrays import ArrayLike, as_tensor, check_positive, require


def register_log(module: nn.Module, name: str, value: float, *, learn: bool = True) -> None:
    """Keep a setting as `log_<name>`, so that no step can make it negative. Zero stays zero."""
    check_positive(name, value, or_zero=True)
    logarithm = torch.tensor(float(value), dtype=torch.float64).log()
    if learn and value > 0:
        module.register_parameter(f"log_{name}", nn.Parameter(logarithm))
    else:
        module.register_buffer(f"log_{name}", logarithm)


class _Kernel(PreciseModule):
    """`variance` times a function of two sets of points."""

    log_variance: Tensor

    def __init__(self, variance: float) -> None:
        super().__init__()
        check_positive("variance", variance)
        register_log(self, "variance", variance)

    @property
    def variance(self) -> Tensor:
        """The factor in front of the kernel."""
        return self.log_variance.exp()

    @full_precision
    def forward(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        """The covariances (*, n, m) of x (*, n, d) with z (*, m, d), by default x itself."""
        z = x if z is None else z
        check_matrix("x", x)
        check_matrix("z", z)
        check_shape("z", z, x.shape[-1])
        return self.variance.to(x) * self._unscaled(x, z.to(x))

    def _unscaled(self, x: Tensor, z: Tensor) -> Tensor:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"variance={self.variance.item():.4g}"


class _ScaledKernel(_Kernel):
    """A kernel of inputs multiplied by sqrt(gamma)."""

    def __init__(self, gamma: ArrayLike, variance: float) -> None:
        super().__init__(variance)
        gamma = as_tensor("gamma", gamma).detach().double()
        if gamma.ndim > 1:
            raise ShapeError(f"gamma must be a number or a vector, not {tuple(gamma.shape)}")
        require(gamma > 0, "gamma must be positive", "try 1 / (d * X.var())")
        self.log_gamma = nn.Parameter(gamma.log())

    @property
    def gamma(self) -> Tensor:
        """The inverse squared scale of the inputs: one number, or one for each column."""
        return self.log_gamma.exp()

    def _scaled(self, x: Tensor) -> Tensor:
        if self.log_gamma.ndim:
            check_shape("x", x, len(self.log_gamma))
        return x * self.gamma.sqrt().to(x)

    def extra_repr(self) -> str:
        gamma = ", ".join(f"{value:.4g}" for value in self.gamma.reshape(-1).tolist())
        gamma = f"[{gamma}]" if self.log_gamma.ndim else gamma
        return f"gamma={gamma}, {super().extra_repr()}"


class LinearKernel(_Kernel):
    """k(x, z) = variance * x'z: Bayesian linear regression with prior N(0, variance * I).

    Shape:
        x (*, n, d) and z (*, m, d) give (*, n, m).
    """

    def __init__(self, *, variance: float = 1.0) -> None:
        super().__init__(variance)

    def _unscaled(self, x: Tensor, z: Tensor) -> Tensor:
        return x @ z.mT


class PolynomialKernel(_ScaledKernel):
    """k(x, z) = variance * (offset + gamma * x'z) ** degree.

    Args:
        degree: a positive integer. It is not learned.
        gamma: positive; one number, or one for each of the d columns.
        offset: zero or more. Zero is not learned.
        variance: positive.

    Shape:
        x (*, n, d) and z (*, m, d) give (*, n, m).
    """

    log_offset: Tensor

    def __init__(
        self, degree: int = 2, *, gamma: ArrayLike = 1.0, offset: float = 1.0, variance: float = 1.0
    ) -> None:
        super().__init__(gamma, variance)
        check_integer("degree", degree, 1)
        self.degree = degree
        register_log(self, "offset", offset)

    @property
    def offset(self) -> Tensor:
        """The constant inside the power."""
        return self.log_offset.exp()

    def _unscaled(self, x: Tensor, z: Tensor) -> Tensor:
        return (self.offset.to(x) + self._scaled(x) @ self._scaled(z).mT) ** self.degree

    def extra_repr(self) -> str:
        return f"degree={self.degree}, offset={self.offset.item():.4g}, {super().extra_repr()}"


class GaussianKernel(_ScaledKernel):
    """k(x, z) = variance * exp(-gamma * |x - z|^2), the RBF kernel of length (2 gamma)^(-1/2).

    Args:
        gamma: positive; one number, or one for each of the d columns.
        variance: positive.

    Shape:
        x (*, n, d) and z (*, m, d) give (*, n, m).
    """

    def __init__(self, gamma: ArrayLike = 1.0, *, variance: float = 1.0) -> None:
        super().__init__(gamma, variance)

    def _unscaled(self, x: Tensor, z: Tensor) -> Tensor:
        # Expanding the square into products would cancel for points far from the origin.
        exact = "donot_use_mm_for_euclid_dist"
        distances = torch.cdist(self._scaled(x), self._scaled(z), compute_mode=exact)
        return torch.exp(-distances.square())
