"""Keeping factorizations out of autocast, whose half-precision products would ruin them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def without_autocast(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run `function` with autocast off on the device of its first tensor argument."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
        if not tensors or tensors[0].is_meta:
            return function(*args, **kwargs)
        with torch.autocast(tensors[0].device.type, enabled=False):
            return function(*args, **kwargs)

    return wrapper
