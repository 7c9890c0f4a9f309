"""Chooses the backend by the tensors."""

import functools
import importlib
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls.kernels.backends import has_native
from torchls.kernels.top_k import on_torch
from torchls.kernels.top_k.problem import Limits, Scores

_NATIVE_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)


def top_k(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """The best scores and their keys, best first, as CPU tensors [queries, k].

    There is at least one query, and at least `k` keys. Where too few keys are left, the scores end
    in -inf.
    """
    return (_native_for(scores.like) or on_torch).search(scores, limits, k)


def ready_search(keys: Tensor, key_biases: Tensor | None, trained: np.ndarray | None) -> Any:
    """An `on_native.ReadySearch` of these keys, or None where the native kernel does not apply."""
    native = _native_for(keys)
    return None if native is None else native.ReadySearch(keys, key_biases, trained)


def fingerprint(tensor: Tensor) -> int | None:
    """A number that changes with the tensor's contents. None where there is no quick way."""
    native = _native_for(tensor)
    return None if native is None else native.fingerprint(tensor)


def _native_for(tensor: Tensor) -> ModuleType | None:
    return _native() if tensor.is_cpu and tensor.dtype in _NATIVE_DTYPES and has_native() else None


@functools.cache
def _native() -> ModuleType:
    return importlib.import_module("torchls.kernels.top_k.on_native")
