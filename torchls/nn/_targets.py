"""Telling a batch of target vectors from a matrix of targets."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchls._core.tensor_checks import same_shape
from torchls.errors import ShapeError


def is_vector(name: str, b: Tensor, shape: Sequence[int], multi_output: bool | None) -> bool:
    """Whether b is (*, n) and not (*, n, k), for a matrix of `shape` (*, n, p)."""
    rows = shape[-2]
    if multi_output is not None:
        if b.ndim <= multi_output or b.shape[-1 - multi_output] != rows:
            wanted = f"(*, {rows}, k)" if multi_output else f"(*, {rows})"
            raise ShapeError(
                f"with multi_output={multi_output}, {name} must have shape {wanted}, "
                f"not {tuple(b.shape)}"
            )
        return not multi_output
    if b.ndim < 2 or not same_shape(b.shape, shape[:-1]):
        return b.ndim == 1
    if torch.compiler.is_compiling():
        return True
    batches = zip(b.shape[:-2], shape[1:-2], strict=True)
    if b.shape[-2] == rows and all(one == other or 1 in (one, other) for one, other in batches):
        warnings.warn(
            f"{name} of shape {tuple(b.shape)} is ambiguous: it is read as one target for each "
            f"row of each batch member, but could be {rows} targets for each row, shared by the "
            "members; give the layer multi_output=False for the first, or True for the second",
            stacklevel=2,
        )
    return True
