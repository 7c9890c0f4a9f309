"""The links in C++. Each thread needs one number for each item."""

import torch
from torch import Tensor

import torchls.kernels.neighbors._cpu as _cpu
from torchls.kernels.native.buffers import buffer
from torchls.kernels.neighbors.problem import Paths


class Linker:
    # Python handles Ctrl-C between calls, so each call gets a second or two of work.
    paths_per_call = 2**32

    def __init__(self, paths: Paths) -> None:
        dtype = paths.user_scales.dtype
        self._arguments = {"user_scales": buffer(paths.user_scales)}
        for name, rows in [("source", paths.sources), ("user", paths.users)]:
            weights = None if rows.weights is None else rows.weights.to(dtype)
            parts = {"offsets": rows.offsets, "columns": rows.columns, "weights": weights}
            self._arguments |= {f"{name}_{part}": buffer(each) for part, each in parts.items()}
        self._offsets = paths.sources.offsets

    def add_rows(self, start: int, out: Tensor) -> None:
        _cpu.add_rows(**self._call(start, out))

    def strongest(
        self, start: int, scales: Tensor, barred: Tensor | None, items: Tensor, out: Tensor
    ) -> None:
        more = {"item_scales": buffer(scales), "barred": buffer(barred), "items": buffer(items)}
        _cpu.strongest(**self._call(start, out), **more)

    def _call(self, start: int, out: Tensor) -> dict[str, object]:
        offsets = buffer(self._offsets[start : start + len(out) + 1])
        own = {"source_offsets": offsets, "out": buffer(out), "threads": torch.get_num_threads()}
        return {**self._arguments, **own}
