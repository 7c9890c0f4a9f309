"""The links without a compiler: SciPy's sparse product, and torch's sorts."""

from typing import Any

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.neighbors.problem import Paths, as_scipy


class Linker:
    paths_per_call = 2**22  # which bounds the memory of a block's product

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._users = as_scipy(paths.users, paths.num_items, paths.user_scales.dtype)

    def add_rows(self, start: int, out: Tensor) -> None:
        out += torch.from_numpy(self._product(start, start + len(out)).toarray())

    def strongest(
        self, start: int, scales: Tensor, barred: Tensor | None, items: Tensor, out: Tensor
    ) -> None:
        product = self._product(start, start + len(out))
        product.sort_indices()
        offsets, columns, strengths, _ = SparseRows.of(product)
        rows = torch.repeat_interleave(offsets.diff())
        strengths *= scales[columns]
        if barred is not None:
            strengths *= columns != barred[rows]
        order = strengths.argsort(descending=True, stable=True)
        order = order[rows[order].argsort(stable=True)]
        places = torch.arange(len(rows), device="cpu") - offsets[rows]
        is_placed = places < out.shape[1]
        kept, cells = order[is_placed].sort().values, (rows[is_placed], places[is_placed])
        items[cells], out.zero_()[cells] = columns[kept], strengths[kept]

    def _product(self, start: int, stop: int) -> Any:
        sources, scales = self._paths.narrow(start, stop).sources, self._paths.user_scales
        matrix = as_scipy(sources, len(scales), scales.dtype)
        matrix.data = matrix.data * scales.numpy()[matrix.indices]
        return matrix @ self._users
