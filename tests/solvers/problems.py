"""Seeded problems, and the dense formulas that the solvers are tested against."""

import torch

from torchls.solvers._methods import METHODS

ANY_RANK = [name for name, method in METHODS.items() if method.any_rank]
FULL_RANK_ONLY = [name for name, method in METHODS.items() if not method.any_rank]
DIRECT = [name for name, method in METHODS.items() if not method.iterative]


def randn(*shape, seed=0):
    generator = torch.Generator().manual_seed(hash((*shape, seed)) % 2**32)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def positive(*shape, seed=0):
    return randn(*shape, seed=seed).abs() + 0.5


def low_rank(n, p, rank, seed=0):
    return randn(n, rank, seed=seed) @ randn(rank, p, seed=seed + 1)


def with_singular_values(n, p, values, seed=0):
    values = torch.as_tensor(values, dtype=torch.float64)
    U = torch.linalg.qr(randn(n, len(values), seed=seed)).Q
    V = torch.linalg.qr(randn(p, len(values), seed=seed + 1)).Q
    return U * values @ V.mT


def with_condition(n, p, condition, seed=0):
    exponents = torch.linspace(0, -1, min(n, p), dtype=torch.float64)
    return with_singular_values(n, p, condition**exponents, seed)


def covariance(n, seed=0):
    root = randn(n, n, seed=seed)
    return root @ root.mT / n + torch.eye(n)


def pinv(A):
    return torch.linalg.pinv(A, rtol=1e-11)


def ridge_formula(A, b, ridge, weights):
    weighted = A.mT * weights
    penalty = ridge * torch.eye(A.shape[-1], dtype=A.dtype)
    return torch.linalg.inv(weighted @ A + penalty) @ (weighted @ b)


def assert_near(actual, expected, tolerance=1e-10):
    """Equal shapes, and an error that is small beside the largest expected entry."""
    expected = torch.as_tensor(expected, dtype=torch.float64).detach()
    size = expected.abs().max().item() if expected.numel() else 0
    torch.testing.assert_close(actual.double(), expected, rtol=0, atol=tolerance * (size or 1))


def assert_derivatives(function, *inputs):
    """First and second derivatives, in both modes, agree with finite differences."""
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    quick = {"fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, **quick)
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, **quick)
