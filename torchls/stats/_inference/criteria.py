"""Information criteria."""

import math

import torch
from torch import Tensor

from torchls.errors import InputError

CRITERIA = ("aic", "aicc", "bic", "hqic")


def information_criterion(name: str, llf: Tensor, nobs: int, count: int) -> Tensor:
    """A criterion of a fit with `count` parameters and log-likelihood `llf`. Lower is better."""
    if name == "aicc" and nobs <= count + 1:
        raise InputError(f"AICc needs more than {count + 1} rows, not {nobs}; use aic")
    if name == "hqic" and nobs < 3:
        raise InputError(f"HQ needs at least 3 rows, not {nobs}; use aic")
    match name:
        case "aic":
            penalty = 2.0
        case "aicc":
            penalty = 2 * nobs / (nobs - count - 1)
        case "bic":
            penalty = math.log(nobs)
        case _:
            penalty = 2 * math.log(math.log(nobs))
    return penalty * count - 2 * llf


def gaussian_llf(ssr: Tensor, nobs: int) -> Tensor:
    """The log-likelihood of i.i.d. Gaussian residuals, maximised over their variance."""
    return -nobs / 2 * (torch.log(2 * math.pi * ssr / nobs) + 1)
