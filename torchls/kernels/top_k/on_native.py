"""The search on the CPU, in C++."""

import math
from array import array
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import instruction_set
from torchls.kernels.native.views import new_row, viewed
from torchls.kernels.top_k import _cpu
from torchls.kernels.top_k.problem import Limits, Scores, not_finite

_DTYPES = {torch.float32: "f", torch.float64: "d"}  # as NumPy and `struct` name them


def search(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor]:
    """As `top_k`."""
    shape = scores.shape[0], k
    values, best = np.empty(shape, _DTYPES[scores.like.dtype]), np.empty(shape, np.int64)
    threads = torch.get_num_threads()
    _cpu.search(values=values, best=best, threads=threads, **_arguments(scores, limits))
    if best.item(0) < 0:
        raise not_finite()
    return torch.from_numpy(values), torch.from_numpy(best)


def fingerprint(tensor: Tensor) -> int:
    """Tells contents apart at the speed of memory; it is no defence against forgery."""
    return _fingerprint(_as_bytes(tensor), instruction_set())


class ReadySearch:
    """Searches the same keys for one query after another. It holds views of them, not copies."""

    def __init__(self, scores: Scores, vouched: np.ndarray) -> None:
        self._num_keys, self._code = scores.shape[1], _DTYPES[scores.like.dtype]
        self._arguments = viewed(_arguments(scores, Limits(vouched=vouched)))
        tables = scores.keys, scores.key_biases
        self._tables = [_as_bytes(table) for table in tables if table is not None]

    def __call__(
        self,
        query: memoryview,
        bias: memoryview | None,
        linked: Scores | None,
        scaling: tuple[float, float],
        hidden: list[Any],
        k: int,
        fingerprint: array | None,
    ) -> tuple[memoryview, list[int]]:
        """The scores [1, k], and the keys that there are.

        `query` is [1, rank], and `linked` gives sources and links. `hidden` has two `Lists`,
        of which either may be None. `fingerprint` receives that of the keys, with no second pass.
        """
        arguments, k = self._arguments.copy(), min(k, self._num_keys)
        arguments["queries"], arguments["query_biases"] = query, bias
        arguments["hidden"], arguments["more_hidden"] = hidden
        arguments["shift"], arguments["scale"] = scaling
        arguments["fingerprint"] = fingerprint
        if linked is not None:
            arguments |= _link_arguments(linked, self._code)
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
        "fingerprint": None,
        "instruction_set": instruction_set(),
        **_link_arguments(scores, _DTYPES[scores.like.dtype]),
    }


def _link_arguments(scores: Scores, dtype: str) -> dict[str, Any]:
    links = scores.links
    return {
        "sources": _sparse(scores.sources, dtype),
        "links": _sparse(links, dtype) if isinstance(links, SparseRows) else None,
        "dense_links": None if isinstance(links, SparseRows) else _array(links),
    }


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.contiguous().numpy(force=True)


def _sparse(rows: SparseRows | None, dtype: str) -> tuple[np.ndarray | None, ...] | None:
    if rows is None:
        return None
    values = np.ascontiguousarray(rows.values.numpy(force=True), dtype)
    return _array(rows.offsets), _array(rows.columns), values
