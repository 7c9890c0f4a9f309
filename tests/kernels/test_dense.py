import itertools
import math

import numpy as np
import pytest
import torch

from torchls.kernels.dense import _cpu, eigh, invert, one_thread, products_of
from torchls.kernels.dense.algebra import _shifted_eigh


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)), dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("rows", "width"), [(0, 3), (1, 1), (2100, 33), (131, 48), (53, 555)])
def test_products_match_numpy(backend, rows, width, dtype):
    products, table = products_of(backend), normal(rows, width, dtype=dtype)
    matrix, before = normal(width, width, dtype=dtype), table.double().numpy().copy()
    close = {"rtol": 1e-4, "atol": 1e-3} if dtype == torch.float32 else {"atol": 1e-10}
    np.testing.assert_allclose(products.gram(table).triu(), np.triu(before.T @ before), **close)
    some = torch.arange(0, rows, 3)
    products.multiply(table, matrix, some)
    before[some.numpy()] = before[some.numpy()] @ matrix.numpy()
    np.testing.assert_allclose(table, before, **close)


@pytest.mark.parametrize("size", [1, 240, 541])
def test_inverts_in_place(backend, size):
    matrix = normal(size + 5, size).T @ normal(size + 5, size) + torch.eye(size)
    expected = np.linalg.inv(matrix.numpy())
    assert sum(invert(matrix, products_of(backend))) == size
    np.testing.assert_allclose(matrix, expected, atol=1e-11)


def low_rank_grams(dtype):
    """With zero, repeated and ever smaller columns, at sizes down to the denormal numbers."""
    generator, tiny = torch.Generator().manual_seed(0), torch.finfo(dtype).tiny
    for rows, width in itertools.product([1, 2, 13], [64, 256]):
        table = torch.randn(rows, width, generator=generator, dtype=dtype)
        kept = torch.rand(width, generator=generator) < 0.4
        fading = torch.logspace(0, math.log10(tiny) / 2 - 4, width, dtype=dtype)
        for each in (table * kept, table[:, :1] * kept, table * fading, table * fading.flip(0)):
            for size in (0, tiny**0.5 / 100, 1, 1e12):
                yield (each * size).T @ (each * size)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factorize", [eigh, _shifted_eigh])
def test_eigh_of_a_gram_matrix_of_low_rank(factorize, dtype):
    limits = torch.finfo(dtype)
    for gram in low_rank_grams(dtype):
        values, vectors = factorize(gram.triu() + torch.full_like(gram, math.nan).tril(-1))
        assert values.dtype == vectors.dtype == dtype and (values.diff() >= 0).all()
        size, tolerance = max(gram.max().item(), limits.tiny), 10 * len(gram) * limits.eps
        assert (vectors.T @ vectors - torch.eye(len(gram))).abs().max() < tolerance
        assert (vectors * (values / size) @ vectors.T - gram / size).abs().max() < tolerance


def test_eigh_of_an_ordinary_matrix_is_torchs_own():
    gram = normal(99, 40, dtype=torch.float32).T @ normal(99, 40, dtype=torch.float32)
    with one_thread():
        assert all(map(torch.equal, eigh(gram), torch.linalg.eigh(gram.T)))


def test_a_row_that_does_not_exist_is_refused():
    call = {"table": np.ones((3, 2)), "matrix": np.eye(2), "instruction_set": "portable"}
    with pytest.raises(ValueError, match="out of range"):
        _cpu.multiply_rows(rows=np.array([3]), threads=1, **call)
