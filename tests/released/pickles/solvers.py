import functools

import torch

from torchls import solvers

A = torch.arange(24.0).reshape(6, 4).square().sin()
B = torch.arange(12.0).reshape(6, 2).cos()
REPEATED = A[:, [0, 1, 2, 0]]


def factored(matrix, **options):
    def use(factorization):
        rows, columns = matrix.shape
        b = B[:rows].clone().requires_grad_()
        fit = factorization.solve(b)
        (gradient,) = torch.autograd.grad(fit.solution.square().sum(), b)
        inverse = factorization.solve_gram(torch.eye(columns))
        return [fit.solution.detach(), fit.rank, fit.converged, gradient, inverse]

    return lambda: solvers.factorize(matrix, **options), use


def operator():
    products = (functools.partial(torch.matmul, matrix) for matrix in (A, A.T))
    return solvers.LinearOperator(*products, A.shape)


CASES = {
    "LstsqResult": (lambda: solvers.lstsq(A, B), lambda fit: fit._asdict()),
    "AugmentedResult": (lambda: solvers.solve_augmented(A, B, B[:4]), lambda fit: fit._asdict()),
    "RidgePath": (lambda: solvers.ridge_path(A, B, [0.1, 1.0]), lambda path: path._asdict()),
    "LinearOperator": (operator, lambda stored: solvers.lstsq(stored, B).solution),
    "every name": (
        lambda: [getattr(solvers, name) for name in solvers.__all__],
        lambda stored: [each is getattr(solvers, each.__name__) for each in stored],
    ),
    "Factorization, wide": factored(A.T, ridge=0.5),
    "Factorization, weighted": factored(A, ridge=torch.tensor(0.5), weights=B[:, 0].abs()),
    "Factorization, deficient": factored(REPEATED),
    "Factorization, truncated": factored(A, rank=2),
    "Factorization, empty": factored(A[:, :0]),
    **{
        f"Factorization, {method}": factored(A, method=method)
        for method in ("auto", "cholesky", "qr", "cod", "svd", "lsqr", "sketch")
    },
}
