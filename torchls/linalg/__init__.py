"""Factorizations, updates and sketches that `torch.linalg` lacks.

Every function is batched, takes float32 or float64, and keeps its input's device. `check=False`
skips the checks that read values, which make a GPU wait.
"""

from torchls.linalg._cholesky import LDL, PivotedCholesky, ldl, pivoted_cholesky
from torchls.linalg._cr import CR, cr
from torchls.linalg._low_rank import SVD, column_sampled_svd, randomized_svd, truncated_svd
from torchls.linalg._orthogonal.pivoted_qr import (
    CompleteOrthogonal,
    PivotedQR,
    pivoted_qr,
    ulv,
    urv,
)
from torchls.linalg._orthogonal.qr import LQ, QR, lq, qr
from torchls.linalg._orthogonal.qr_updates import qr_delete, qr_insert, qr_update
from torchls.linalg._orthogonal.subspaces import basis, oblique_projector, projector
from torchls.linalg._sketches.quantize import Quantized, quantize
from torchls.linalg._sketches.sketch import Sketch, sketch_error, sketched_matmul
from torchls.linalg._updates import cholesky_downdate, cholesky_update, inverse_update

__all__ = [
    "CR",
    "LDL",
    "LQ",
    "QR",
    "SVD",
    "CompleteOrthogonal",
    "PivotedCholesky",
    "PivotedQR",
    "Quantized",
    "Sketch",
    "basis",
    "cholesky_downdate",
    "cholesky_update",
    "column_sampled_svd",
    "cr",
    "inverse_update",
    "ldl",
    "lq",
    "oblique_projector",
    "pivoted_cholesky",
    "pivoted_qr",
    "projector",
    "qr",
    "qr_delete",
    "qr_insert",
    "qr_update",
    "quantize",
    "randomized_svd",
    "sketch_error",
    "sketched_matmul",
    "truncated_svd",
    "ulv",
    "urv",
]
