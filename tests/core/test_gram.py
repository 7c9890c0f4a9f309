import pytest
import torch

from torchls._core.gram import gram


@pytest.mark.parametrize("shape", [(0, 3), (5, 3), (9000, 20), (1100, 130)], ids=str)
@pytest.mark.parametrize("repeatable", [True, False])
def test_every_form_is_the_dense_formula(shape, repeatable):
    X, Y = torch.randn(shape).double(), torch.randn(shape[0], 2).double()
    weights = torch.randn(shape[0]).double()
    torch.testing.assert_close(gram(X, repeatable=repeatable), X.T @ X)
    torch.testing.assert_close(gram(X, Y, repeatable=repeatable), X.T @ Y)
    torch.testing.assert_close(gram(X, weights=weights, repeatable=repeatable), X.T * weights @ X)
