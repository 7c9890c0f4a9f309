"""Tail areas and quantiles of the t, F and chi-squared laws, which torch lacks."""

import torch
from torch import Tensor

from torchls._core.checks import check_seed
from torchls.stats._reading.arrays import ArrayLike, check_alpha


def special(name: str, *parameters: ArrayLike, at: Tensor) -> Tensor:
    """A function of `scipy.special`, with its result in the dtype and on the device of `at`."""
    import scipy.special

    values = getattr(scipy.special, name)(*parameters, at.numpy(force=True).astype("float64"))
    return torch.as_tensor(values).to(at)


def two_sided_pvalue(statistic: Tensor, df: float | None) -> Tensor:
    """Of Student's t with `df` degrees of freedom, or of the normal law if `df` is None."""
    below = -statistic.abs()
    return 2 * (special("ndtr", at=below) if df is None else special("stdtr", df, at=below))


def f_pvalue(statistic: Tensor, df_num: int | list[int], df_denom: int) -> Tensor:
    return special("fdtrc", df_num, df_denom, at=statistic)


def chi2_pvalue(statistic: Tensor, df: int) -> Tensor:
    return special("chdtrc", df, at=statistic)


def interval(centre: Tensor, scale: Tensor, df: float | None, alpha: float) -> Tensor:
    """The central 1 - alpha interval (*, 2) of a t law, or of a normal one if `df` is None."""
    check_alpha(alpha)
    tail = torch.tensor(alpha / 2, dtype=torch.float64)
    reach = -float(special("ndtri", at=tail) if df is None else special("stdtrit", df, at=tail))
    return torch.stack([centre - reach * scale, centre + reach * scale], dim=-1)


def standard_gamma(shape: float, count: int, generator: torch.Generator) -> Tensor:
    """Gamma(shape, 1) draws by inversion: torch's sampler takes no generator."""
    uniform = torch.rand(count, dtype=torch.float64, generator=generator)
    return special("gammaincinv", shape, at=uniform)


def standard_normal(*size: int, like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(size, dtype=torch.float64, generator=generator).to(like)


def seeded(seed: int) -> torch.Generator:
    """A CPU generator, so that a seed gives the same draws for every device."""
    check_seed(seed)
    return torch.Generator().manual_seed(int(seed))
