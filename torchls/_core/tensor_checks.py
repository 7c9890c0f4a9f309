"""Checks of tensor arguments.

Checks of type and shape are free and always run. `refuse`, `check_finite` and
`check_symmetric` read values, which makes a GPU wait: call them under `if check:`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchls._core.autodiff import on_plain_tensor
from torchls.errors import (
    InputError,
    NonFiniteError,
    NotPositiveDefiniteError,
    ShapeError,
    TorchlsError,
)


def check_tensors(**tensors: Tensor | None) -> None:
    """All that are given are float32 or float64 tensors of one dtype, on one device."""
    given = [(name, tensor) for name, tensor in tensors.items() if tensor is not None]
    for name, tensor in given:
        if not isinstance(tensor, Tensor):
            raise InputError(
                f"{name} must be a tensor, not {type(tensor).__name__}; use torch.as_tensor"
            )
        if tensor.is_complex():
            raise InputError(f"{name} is complex, which is not supported; pass real values")
        if tensor.dtype not in (torch.float32, torch.float64):
            raise InputError(f"{name} is {tensor.dtype}; convert it with .float() or .double()")
        first_name, first = given[0]
        if (tensor.dtype, tensor.device) != (first.dtype, first.device):
            raise InputError(
                f"{name} is {tensor.dtype} on {tensor.device} but {first_name} is {first.dtype} "
                f"on {first.device}; use {name}.to({first_name})"
            )


def check_matrix(
    name: str, matrix: Tensor, *, square: bool = False, allow_sparse: bool = False
) -> None:
    """`matrix` is a real tensor of shape (*, n, p), with n = p if `square`."""
    if matrix is None:
        raise InputError(f"{name} must be a tensor, not None")
    check_tensors(**{name: matrix})
    if matrix.layout != torch.strided and not (allow_sparse and matrix.ndim == 2):
        raise InputError(f"{name} is sparse, but a dense tensor is needed; use .to_dense()")
    if matrix.ndim < 2 or (square and matrix.shape[-2] != matrix.shape[-1]):
        wanted = "(*, n, n)" if square else "(*, n, p)"
        raise ShapeError(f"{name} must have shape {wanted}, not {tuple(matrix.shape)}")


def check_matrices(check: bool, **matrices: Tensor) -> torch.Size:
    """The common batch shape of dense matrices of one dtype, which are finite if `check`."""
    for name, matrix in matrices.items():
        check_matrix(name, matrix)
        if check:
            check_finite(name, matrix)
    check_tensors(**matrices)
    return broadcast_batch(**{name: matrix.shape[:-2] for name, matrix in matrices.items()})


def check_shape(name: str, tensor: Tensor, *sizes: int) -> None:
    """The last dimensions of `tensor` are `sizes`."""
    if tuple(tensor.shape[-len(sizes) :]) != sizes:
        wanted = ", ".join(map(str, sizes))
        raise ShapeError(f"{name} must have shape (*, {wanted}), not {tuple(tensor.shape)}")


def broadcast_batch(**batch_shapes: Sequence[int]) -> torch.Size:
    """The common batch shape, as in `broadcast_batch(A=A.shape[:-2], b=b.shape[:-1])`."""
    # NumPy's function would fix symbolic sizes, and torch's imports SymPy.
    common = [1] * max(map(len, batch_shapes.values()), default=0)
    for shape in batch_shapes.values():
        for dim, size in enumerate(shape, start=len(common) - len(shape)):
            if common[dim] == 1:
                common[dim] = size
            elif size != 1 and size != common[dim]:
                shapes = ", ".join(f"{name} has {tuple(of)}" for name, of in batch_shapes.items())
                raise ShapeError(f"the batch dimensions do not broadcast: {shapes}")
    return torch.Size(common)


def same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """Compared from the end, so that a symbolic batch size is looked at only if it matters."""
    pairs = zip(first[::-1], second[::-1], strict=False)
    return len(first) == len(second) and not any(one != other for one, other in pairs)


def check_vectors(name: str, matrix: Tensor, check: bool, **vectors: tuple[Tensor, int]) -> None:
    """Each (vector, length) is (*, length), goes with `matrix` and, if `check`, is finite."""
    for vector_name, (vector, length) in vectors.items():
        check_tensors(**{name: matrix, vector_name: vector})
        check_shape(vector_name, vector, length)
        if check:
            check_finite(vector_name, vector, dims=1)
    batches = {each: vector.shape[:-1] for each, (vector, _) in vectors.items()}
    broadcast_batch(**{name: matrix.shape[:-2]}, **batches)


def rank_tolerance(matrix: Tensor, rcond: float | None = None) -> float:
    """The relative size at or below which a singular value or pivot counts as zero."""
    if rcond is None:
        return max(matrix.shape[-2:]) * torch.finfo(matrix.dtype).eps
    if not 0 <= rcond < 1:
        raise InputError(f"rcond must be at least 0 and below 1, not {rcond!r}")
    return rcond


def refuse(bad: Tensor, error: type[TorchlsError], cause: str, remedy: str) -> None:
    """Raise "cause (batch index i); remedy" if any of `bad`, a flag for each member, is set."""
    on_plain_tensor(lambda flags: _raise_at_first(flags, error, cause, remedy), bad)


def screened(
    value: Tensor, bad: Tensor, check: bool, error: type[TorchlsError], cause: str, remedy: str
) -> Tensor:
    """Raise for the `bad` (*) members of `value` (*, p, k). Unchecked, fill them with NaN."""
    if check:
        refuse(bad, error, cause, remedy)
        return value
    return torch.where(bad[..., None, None], torch.nan, value)


def check_finite(name: str, tensor: Tensor, dims: int = 2) -> None:
    """No NaN or infinity in `tensor`, whose last `dims` dimensions make up one batch member."""

    def scan(values: Tensor) -> None:
        # A sum is one pass with no temporary. It can also overflow, so look again before raising.
        if values.is_meta or values.sum().isfinite():
            return
        bad = ~values.isfinite()
        bad = bad.flatten(-dims).any(-1) if dims else bad
        cause = f"{name} holds NaN or infinity"
        _raise_at_first(bad, NonFiniteError, cause, "remove or replace those entries")

    dims = min(dims, tensor.ndim)
    on_plain_tensor(scan, tensor)


def check_symmetric(name: str, matrix: Tensor) -> None:
    """`matrix` is finite, and symmetric to half its digits (a computed inverse is no closer)."""
    check_finite(name, matrix)
    matrix = matrix.detach()
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    sizes = torch.maximum(scale.unsqueeze(-1) * scale.unsqueeze(-2), matrix.abs())
    uneven = (matrix - matrix.mT).abs() > torch.finfo(matrix.dtype).eps ** 0.5 * sizes
    refuse(
        uneven.flatten(-2).any(-1),
        NotPositiveDefiniteError,
        f"{name} is not symmetric",
        f"pass ({name} + {name}.mH) / 2 if the difference is only rounding",
    )


def checked_cholesky(name: str, matrix: Tensor, *, check: bool = True) -> Tensor:
    """Lower L with LL' = `matrix`, which must be symmetric positive definite."""
    check_matrix(name, matrix, square=True)
    lower, info = torch.linalg.cholesky_ex(matrix)
    if check:
        check_symmetric(name, matrix)
        refuse(
            info != 0,
            NotPositiveDefiniteError,
            f"{name} is not positive definite",
            "check its signs, or add a small multiple of the identity",
        )
    return lower


def _raise_at_first(bad: Tensor, error: type[TorchlsError], cause: str, remedy: str) -> None:
    if bad.is_meta or not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    where = f" (batch index {index[0] if len(index) == 1 else tuple(index)})" if index else ""
    raise error(f"{cause}{where}; {remedy}")
