"""The search on the CPU, in C++."""

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import instruction_set
from torchls.kernels.top_k import _cpu
from torchls.kernels.top_k.problem import Limits, Scores

_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}

_FINGERPRINT_PARTS = 8


def search(scores: Scores, limits: Limits, k: int) -> tuple[Tensor, Tensor, bool]:
    """As `top_k`, and whether all that went into the scores was finite."""
    dtype, links = _DTYPES[scores.like.dtype], scores.links
    shape = scores.shape[0], k
    values, best = np.empty(shape, dtype), np.empty(shape, np.int64)
    hidden = (*limits.hidden, None, None)
    _cpu.search(
        num_keys=scores.shape[1],
        queries=_array(scores.queries),
        keys=_array(scores.keys),
        key_biases=_array(scores.key_biases),
        query_biases=_array(scores.query_biases),
        sources=_sparse(scores.sources, dtype),
        links=_sparse(links, dtype) if isinstance(links, SparseRows) else None,
        dense_links=None if isinstance(links, SparseRows) else _array(links),
        shift=scores.shift,
        scale=scores.scale,
        hidden=hidden[0],
        more_hidden=hidden[1],
        allowed=limits.allowed,
        offered=limits.offered,
        vouched=limits.vouched,
        values=values,
        best=best,
        instruction_set=instruction_set(),
        threads=torch.get_num_threads(),
    )
    return torch.from_numpy(values), torch.from_numpy(best), best.item(0) >= 0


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


def _array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.contiguous().numpy(force=True)


def _sparse(rows: SparseRows | None, dtype: type) -> tuple[np.ndarray | None, ...] | None:
    if rows is None:
        return None
    values = np.ascontiguousarray(rows.values.numpy(force=True), dtype)
    return _array(rows.offsets), _array(rows.columns), values
