"""QR in the inner product of a precision matrix M = B'B, with B upper triangular.

Each function takes A, with the whole batch shape, and B, and returns the thin QR factors of BA.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchls._core.tensors import identity


def gram_schmidt(A: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Modified Gram-Schmidt. A second pass restores the orthogonality that the first one loses."""
    precision = root.mT @ root
    Q, first = _gram_schmidt_pass(A.clone(), precision)
    Q, second = _gram_schmidt_pass(Q, precision)
    return root @ Q, second @ first


def householder(A: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Reflectors I - 2uu'M with u'Mu = 1, which keep M's inner product but are not orthogonal."""
    rows, columns = A.shape[-2:]
    reduced = A.clone()
    reflectors = []
    for k in range(columns):
        vector = root @ reduced[..., k : k + 1]
        vector[..., :k, :] = 0
        length = vector_norm(vector, dim=-2)
        vector[..., k, :] += length.copysign(vector[..., k, :])
        vector /= vector_norm(vector, dim=-2, keepdim=True)
        u, dual = solve_triangular(root, vector, upper=True), vector.mT @ root
        reduced -= 2 * u @ (dual @ reduced)
        reflectors.append((u, dual))

    basis = torch.nn.functional.pad(identity(columns, A), (0, 0, 0, rows - columns))
    for u, dual in reversed(reflectors):
        basis = basis - 2 * u @ (dual @ basis)
    # The basis has the Gram matrix M11 = corner' corner, not the identity.
    corner = root[..., :columns, :columns]
    Q = solve_triangular(corner, root @ basis, upper=True, left=False)
    return Q, corner @ reduced[..., :columns, :].triu()


def _gram_schmidt_pass(Q: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrites Q."""
    columns = Q.shape[-1]
    R = Q.new_zeros(*Q.shape[:-2], columns, columns)
    for k in range(columns):
        column = Q[..., k : k + 1]
        products = (precision @ column).mT @ Q[..., k:]
        length = products[..., :1].sqrt()
        R[..., k : k + 1, k:] = products / length
        column /= length
        Q[..., k + 1 :] -= column * R[..., k : k + 1, k + 1 :]
    return Q, R
