import torch

from torchls import linalg

A = torch.arange(24.0).reshape(6, 4).square().sin()
KINDS = [
    "countsketch",
    "hadamard",
    "gaussian",
    "sign",
    "sparse_sign",
    "uniform",
    "norm",
    "leverage",
]


def result(function, *arguments):
    return lambda: function(*arguments), lambda stored: stored._asdict()


def sketch(kind):
    return lambda: linalg.Sketch(A, 3, kind=kind, seed=1), lambda S: [S @ A, A[:2, :3] @ S]


CASES = {
    "CR": result(linalg.cr, A),
    "LDL": result(linalg.ldl, A.T @ A),
    "LQ": result(linalg.lq, A),
    "QR": result(linalg.qr, A),
    "SVD": result(linalg.truncated_svd, A, 2),
    "CompleteOrthogonal": result(linalg.ulv, A),
    "PivotedCholesky": result(linalg.pivoted_cholesky, A.T @ A),
    "PivotedQR": result(linalg.pivoted_qr, A),
    "Quantized": (lambda: linalg.quantize(A, 4), lambda stored: stored.dequantize()),
    "every name": (
        lambda: [getattr(linalg, name) for name in linalg.__all__],
        lambda stored: [each is getattr(linalg, each.__name__) for each in stored],
    ),
    **{f"Sketch, {kind}": sketch(kind) for kind in KINDS},
}
