"""Column scales for an iteration, which leave its solution the shortest one.

On columns divided by D an iteration finds the minimiser with the least |Dx|. That is the shortest
if D is constant over the columns that depend on others, since the rest have only one possible
coefficient. So those columns share a scale, and each of the others has its own.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchls._core.random import generator_for, normals
from torchls._core.tensors import column_lengths, identity, largest_entries
from torchls.solvers._methods import svd
from torchls.solvers._methods.lsqr import Stacked
from torchls.solvers._operator import Matrix
from torchls.solvers._system.interface import Factors, Settings, constant_rank

# Lengths within this ratio cost fewer steps than it takes to find the dependent columns.
_EVEN = 16
# Past this ratio among dependent columns, a matrix of a modest size is factored instead.
_HOPELESS = 256
_MOST_ENTRIES, _MOST_WORK = 2**23, 2**31
# That many random products give an operator's lengths within a factor of 2 or 3.
_PROBES, _PROBES_AT_ONCE = 16, 4


def factorize(
    matrix: Matrix, ridge: Tensor | None, settings: Settings, like: Tensor | None = None
) -> Factors:
    """`like` has an operator's dtype and device."""
    like = matrix if isinstance(matrix, Tensor) else like
    assert like is not None
    A = matrix.mT if settings.transposed else matrix
    scales, lengths = choose_scales(A, ridge, settings, like)
    rows, columns = matrix.shape[-2:]
    is_modest = rows * columns <= _MOST_ENTRIES and rows * columns**2 <= _MOST_WORK
    if is_modest and settings.may_read and (scales > _HOPELESS * lengths).any():
        dense = matrix if isinstance(matrix, Tensor) else matrix @ identity(columns, like)
        return svd.factorize(dense, ridge, settings)
    return Factors(constant_rank(scales, -1), scales=scales, lengths=lengths)


def choose_scales(
    A: Matrix, ridge: Tensor | None, settings: Settings | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    """`Factors.scales` and `Factors.lengths` of the caller's A. Without settings, no search."""
    rows, columns = A.shape[-2:]
    own = _lengths(A, like)
    lengths = own if ridge is None else torch.hypot(own, ridge.sqrt())
    lengths = lengths.where(own != 0, largest_entries(lengths, -2))
    dependent = torch.ones_like(lengths, dtype=torch.bool)
    if 0 < rows < columns:  # the longest n columns are normally enough to fit with
        spanning = (lengths * (own != 0)).kthvalue(columns - rows + 1, -2, keepdim=True).values
        lengths = torch.maximum(lengths, spanning)
    elif rows and settings and not (settings.may_read and _are_even(lengths, dependent).all()):
        dependent = _are_even(lengths, dependent) | _find_dependent(A, own, settings)
    shared = largest_entries(lengths * (dependent & (own != 0)), -2)
    scales = torch.where(dependent, shared, lengths)
    is_settled = _are_even(lengths, dependent & (own != 0)) | (own == 0)
    return scales, scales.where(is_settled, lengths)


def _lengths(A: Matrix, like: Tensor) -> Tensor:
    """(*, p, 1)."""
    if isinstance(A, Tensor):
        return column_lengths(A).mT
    generator = generator_for(0, "column lengths")
    probes = (
        normals((A.shape[0], _PROBES_AT_ONCE), generator) for _ in range(_PROBES // _PROBES_AT_ONCE)
    )
    products = torch.cat([A.mT @ probe.to(like) for probe in probes], -1)
    return column_lengths(products.mT).mT / _PROBES**0.5


def _are_even(lengths: Tensor, among: Tensor) -> Tensor:
    longest = largest_entries(lengths * among, -2)
    return ((_EVEN * lengths >= longest) | ~among).all(-2, keepdim=True)


def _find_dependent(A: Matrix, lengths: Tensor, settings: Settings) -> Tensor:
    """The columns (*, p, 1) in which random vectors have a part that A maps to zero."""
    eps = torch.finfo(lengths.dtype).eps
    unit = Stacked(A, None, lengths.masked_fill(lengths == 0, 1))
    null = normals((A.shape[-1], 2), generator_for(0, "null space")).to(lengths) * (lengths != 0)
    for tolerance in (None, eps**0.5):  # the second run removes the error of the first
        run = unit.solve(unit.times(null), replace(settings, tolerance=tolerance))
        null = null - run.x * unit.scales
    noise = 32 * eps + eps ** (2 / 3) * null.abs().amax(-2, keepdim=True)
    return (null.abs() > noise).any(-1, keepdim=True)
