"""The search on the CPU, in C++."""

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import instruction_set
from torchls.kernels.native.views import new_row, view, viewed
from torchls.kernels.top_k import _cpu
from torchls.kernels.top_k.problem import Limits, Scores, SparseTerm, not_finite

_DTYPES = {torch.float32: "f", torch.float64: "d"}  # as NumPy and `struct` name them


def search(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """As `top_k`."""
    shape, dtype = (scores.shape[0], k), _DTYPES[scores.like.dtype]
    values, best = np.empty(shape, dtype), np.empty(shape, np.int64)
    threads = torch.get_num_threads()
    _cpu.search(values=values, best=best, threads=threads, **_arguments(scores, limits, dtype))
    if best.item(0) < 0:
        raise not_finite()
    return torch.from_numpy(values), torch.from_numpy(best)


def fingerprint(tensor: Tensor) -> int:
    """Tells contents apart at the speed of memory; it is no defence against forgery."""
    return _fingerprint(_as_bytes(tensor), instruction_set())


class ReadySearch:
    """Searches the same keys for one query after another. It holds views of them, not copies."""

    def __init__(self, keys: Tensor, key_biases: Tensor | None, trained: np.ndarray | None) -> None:
        self._keys, self._num_keys, self._code = view(keys), len(keys), _DTYPES[keys.dtype]
        scores = Scores((1, len(keys)), key_biases=key_biases)
        self._arguments = viewed(_arguments(scores, Limits(trained=trained), self._code))
        self._tables = [_as_bytes(table) for table in (keys, key_biases) if table is not None]

    def terms(
        self, query: memoryview, bias: memoryview | None, sparse: Sequence[SparseTerm]
    ) -> dict[str, Any]:
        """Of a query [1, rank], as the kernel's arguments."""
        links = _sparse_terms(sparse, self._code) if sparse else ()
        return {"dense": ((query, self._keys),), "query_biases": bias, "sparse": links}

    def __call__(
        self,
        terms: dict[str, Any],
        scaling: tuple[float, float],
        hidden: Sequence[tuple[Any, Any, Any]],
        k: int,
        fingerprint: array | None = None,
    ) -> tuple[memoryview, list[int]]:
        """The scores [1, k], and the best keys, which are fewer than k if too few are left.

        `scaling` is (shift, scale), and each of `hidden` has the buffers of a `Lists`.
        `fingerprint` receives that of the keys, with no second pass over them.
        """
        arguments, k = self._arguments | terms, min(k, self._num_keys)
        arguments["hidden"] = tuple(hidden)
        arguments["shift"], arguments["scale"] = scaling
        arguments["fingerprint"] = fingerprint
        values = arguments["values"] = new_row(self._code, k)
        best = arguments["best"] = new_row("q", k)
        arguments["threads"] = torch.get_num_threads()
        _cpu.search(**arguments)
        [keys] = best.tolist()
        if keys[0] < 0:
            raise not_finite()
        while keys and values[0, len(keys) - 1] == -math.inf:
            keys.pop()
        return values, keys

    def fingerprint(self, of_keys: array | None = None) -> tuple[int, ...]:
        """Of the keys and their biases, as they are now. A search may have found the first."""
        instructions = self._arguments["instruction_set"]
        first = _fingerprint(self._tables[0], instructions) if of_keys is None else of_keys[0]
        return first, *[_fingerprint(table, instructions) for table in self._tables[1:]]


def _fingerprint(data: memoryview, instructions: str) -> int:
    found, threads = array("q", [0]), torch.get_num_threads()
    _cpu.fingerprint(data=data, fingerprint=found, instruction_set=instructions, threads=threads)
    return found[0]


def _as_bytes(tensor: Tensor) -> memoryview:
    return tensor.contiguous().numpy(force=True).reshape(-1).view(np.uint8).data


def _arguments(scores: Scores, limits: Limits, dtype: str) -> dict[str, Any]:
    return {
        "num_keys": scores.shape[1],
        "dense": tuple([(_array(queries), _array(keys)) for queries, keys in scores.dense]),
        "sparse": _sparse_terms(scores.sparse, dtype),
        "key_biases": _array(scores.key_biases),
        "query_biases": _array(scores.query_biases),
        "shift": scores.shift,
        "scale": scores.scale,
        "hidden": tuple(limits.hidden),
        "allowed": limits.allowed,
        "offered": limits.offered,
        "trained": limits.trained,
        "fingerprint": None,
        "instruction_set": instruction_set(),
    }


def _sparse_terms(terms: Sequence[SparseTerm], dtype: str) -> tuple[Any, ...]:
    return tuple([(_matrix(sources, dtype), _matrix(links, dtype)) for sources, links in terms])


def _matrix(matrix: SparseRows | Tensor, dtype: str) -> Any:
    """One array if it is dense, or else (offsets, columns, values)."""
    if not isinstance(matrix, SparseRows):
        return _array(matrix)
    values = np.ascontiguousarray(matrix.values.numpy(force=True), dtype)
    return _array(matrix.offsets), _array(matrix.columns), values


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.contiguous().numpy(force=True)
