"""The search on the CPU, in C++."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import instruction_set
from torchls.kernels.top_k import _cpu
from torchls.kernels.top_k.problem import Found, Limits, Scores, not_finite

_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}

_FINGERPRINT_PARTS = 8


def search(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """As `top_k`."""
    values, best = _run(_arguments(scores, limits), scores.shape[0], k, _DTYPES[scores.like.dtype])
    return torch.from_numpy(values), torch.from_numpy(best)


class ReadySearch:
    """Searches the same keys for one query after another. It holds views of them, not copies."""

    def __init__(self, scores: Scores, vouched: np.ndarray) -> None:
        self._num_keys, self._dtype = scores.shape[1], _DTYPES[scores.like.dtype]
        self._arguments = {  # NumPy is slower to describe an array's memory than a memoryview
            name: memoryview(value) if isinstance(value, np.ndarray) else value
            for name, value in _arguments(scores, Limits(vouched=vouched)).items()
        }

    def __call__(
        self,
        query: np.ndarray,
        bias: np.ndarray | None,
        linked: Scores | None,
        scaling: tuple[float, float],
        hidden: tuple[Any, ...] | None,
        k: int,
    ) -> Found:
        """`query` is [1, rank]. `linked` gives the sources and links, and `hidden` is `Lists`."""
        arguments = self._arguments.copy()
        arguments["queries"], arguments["query_biases"], arguments["hidden"] = query, bias, hidden
        arguments["shift"], arguments["scale"] = scaling
        if linked is not None:
            arguments |= _link_arguments(linked, self._dtype)
        return _run(arguments, 1, min(k, self._num_keys), self._dtype)


def fingerprint(tensor: Tensor) -> bytes:
    """Tells contents apart at the speed of memory; it is no defence against forgery."""
    parts = np.empty(_FINGERPRINT_PARTS + 1, np.int64)
    _cpu.fingerprint(
        data=tensor.contiguous().numpy(force=True).reshape(-1).view(np.uint8),
        parts=parts,
        instruction_set=instruction_set(),
        threads=torch.get_num_threads(),
    )
    return parts.tobytes()


def _run(arguments: dict[str, Any], count: int, k: int, dtype: type) -> Found:
    values = arguments["values"] = np.empty((count, k), dtype)
    best = arguments["best"] = np.empty((count, k), np.int64)
    arguments["threads"] = torch.get_num_threads()
    _cpu.search(**arguments)
    if best.item(0) < 0:
        raise not_finite()
    return values, best


def _arguments(scores: Scores, limits: Limits) -> dict[str, Any]:
    hidden = (*limits.hidden, None, None)
    return {
        "num_keys": scores.shape[1],
        "queries": _array(scores.queries),
        "keys": _array(scores.keys),
        "key_biases": _array(scores.key_biases),
        "query_biases": _array(scores.query_biases),
        "shift": scores.shift,
        "scale": scores.scale,
        "hidden": hidden[0],
        "more_hidden": hidden[1],
        "allowed": limits.allowed,
        "offered": limits.offered,
        "vouched": limits.vouched,
        "instruction_set": instruction_set(),
        **_link_arguments(scores, _DTYPES[scores.like.dtype]),
    }


def _link_arguments(scores: Scores, dtype: type) -> dict[str, Any]:
    links = scores.links
    return {
        "sources": _sparse(scores.sources, dtype),
        "links": _sparse(links, dtype) if isinstance(links, SparseRows) else None,
        "dense_links": None if isinstance(links, SparseRows) else _array(links),
    }


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.contiguous().numpy(force=True)


def _sparse(rows: SparseRows | None, dtype: type) -> tuple[np.ndarray | None, ...] | None:
    if rows is None:
        return None
    values = np.ascontiguousarray(rows.values.numpy(force=True), dtype)
    return _array(rows.offsets), _array(rows.columns), values
