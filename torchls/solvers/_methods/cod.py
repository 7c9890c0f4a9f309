"""Complete orthogonal decomposition: pivoted QR, then projection on the row space."""

from functools import partial

from torch import Tensor

from torchls._core.tensors import identity, leading, take_columns
from torchls.linalg import pivoted_qr
from torchls.solvers._methods.any_rank import Revealed, factorize_with
from torchls.solvers._system.conditioning import invert_upper


def _reveal(matrix: Tensor, cutoff: float) -> Revealed:
    Q, R, permutation, rank = pivoted_qr(matrix, rcond=cutoff, check=False)
    columns = matrix.shape[-1]
    eye = identity(columns, matrix)
    right = take_columns(eye.expand_as(R), permutation)
    # The inverse of [R11 R12; 0 I] ends in the null basis [-R11^-1 R12; I].
    null = right @ invert_upper(R.where(leading(rank, columns).unsqueeze(-1), eye))
    return Revealed(Q, R, right, null, rank)


factorize = partial(factorize_with, _reveal)
