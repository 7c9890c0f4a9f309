import numpy as np
import pytest
import torch

from torchls.kernels.dense import _cpu, invert, products_of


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


def test_a_row_that_does_not_exist_is_refused():
    call = {"table": np.ones((3, 2)), "matrix": np.eye(2), "instruction_set": "portable"}
    with pytest.raises(ValueError, match="out of range"):
        _cpu.multiply_rows(rows=np.array([3]), threads=1, **call)
