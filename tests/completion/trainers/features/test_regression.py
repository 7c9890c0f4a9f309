import numpy as np
import pytest
import scipy.sparse
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.completion.trainers.features import Regression
from torchls.data.internal import FeatureMatrix


def problem(sparse_columns, rows=200):
    random = np.random.default_rng(0)
    dense = np.column_stack([np.ones(rows), random.normal(size=(rows, 3))])
    sparse = (random.random((rows, sparse_columns)) < 0.1) * 1.0
    groups = np.array([0, 1, 1, 2] + [3] * sparse_columns)
    matrix = FeatureMatrix(
        torch.from_numpy(dense), SparseRows.of(scipy.sparse.csr_array(sparse)), groups
    )
    design, weights = np.hstack([dense, sparse]), random.choice([0, 1.0, 2.0], rows)
    table = design @ random.normal(size=(len(groups), 3)) + random.normal(size=(rows, 3))
    regression = Regression(matrix, torch.from_numpy(weights), 3)
    regression.penalties[1:, 0] = 9
    matrices = [
        design.T * weights @ design + np.diag(regression.penalties.numpy()[groups, part])
        for part in (0, 1, 1)
    ]
    means = np.column_stack(
        [
            np.linalg.solve(each, design.T * weights @ column)
            for each, column in zip(matrices, table.T, strict=True)
        ]
    )
    return regression, torch.from_numpy(table), means, matrices


@pytest.mark.parametrize(("sparse_columns", "tolerance"), [(0, 1e-12), (6, 5e-3)])
def test_the_fit_is_the_weighted_ridge_regression(sparse_columns, tolerance):
    regression, table, means, _ = problem(sparse_columns)
    np.testing.assert_allclose(regression.solved(table).coefficients, means, atol=tolerance)


@pytest.mark.parametrize("sparse_columns", [0, 3])
def test_draws_have_the_posterior_mean_and_spread(sparse_columns, monkeypatch):
    regression, table, means, matrices = problem(sparse_columns)
    monkeypatch.setattr(Regression, "adapts", False)
    sources = np.random.default_rng(0), torch.Generator().manual_seed(0)
    fits = [regression.drawn(table, *sources) for _ in range(400)]
    draws, variances = (
        np.stack([each.coefficients for each in fits]),
        np.mean([each.variances for each in fits], 0),
    )
    spreads = np.sqrt(
        np.column_stack([np.linalg.inv(each).diagonal() for each in matrices]) * variances
    )
    np.testing.assert_allclose((draws.mean(0) - means) / spreads, 0, atol=0.25)
    np.testing.assert_allclose(draws.std(0), spreads, rtol=0.15)


def test_useless_features_are_shrunk_far_more_than_useful_ones():
    random = np.random.default_rng(0)
    dense = torch.from_numpy(random.normal(size=(300, 40)) / 20**0.5)
    truth = torch.from_numpy(random.normal(size=(20, 5)))
    table = dense[:, :20] @ truth + torch.from_numpy(random.normal(0, 0.3, (300, 5)))
    matrix = FeatureMatrix.of(dense)._replace(groups=np.repeat([0, 1], 20))
    regression = Regression(matrix, torch.ones(300), 5, fixed_groups=0)
    coefficients = regression.most_likely(table)
    assert regression.penalties[0, 1] == pytest.approx(0.3**2, rel=0.4)
    assert (coefficients[:20] - truth).std() < 0.1 and coefficients[20:].std() < 0.03
