import torch


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def of_rank(n, p, rank, seed=0, dtype=torch.float64):
    return (normal(n, rank, seed=seed) @ normal(rank, p, seed=seed + 1000)).to(dtype)


def with_spectrum(n, p, values, seed=0):
    U = torch.linalg.qr(normal(n, len(values), seed=seed)).Q
    V = torch.linalg.qr(normal(p, len(values), seed=seed + 1000)).Q
    return U * values.double() @ V.mT


def close(actual, expected, tolerance=None):
    if tolerance is None:
        tolerance = 1e-10 if actual.dtype == torch.float64 else 2e-4
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def assert_orthonormal(Q, tolerance=None):
    gram = Q.mT @ Q
    close(gram, torch.eye(Q.shape[-1]).expand_as(gram), tolerance)


def assert_mean(draws, expected):
    """The mean of `draws` is within 4 standard errors of `expected`, entry by entry."""
    draws = torch.stack(list(draws))
    standard_error = draws.std(0) / len(draws) ** 0.5
    assert ((draws.mean(0) - expected).abs() <= 4 * standard_error + 1e-10).all()
