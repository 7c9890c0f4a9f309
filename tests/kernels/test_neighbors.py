import numpy as np
import pytest
import scipy.sparse
import torch

from torchls.kernels import neighbors
from torchls.kernels.neighbors import Paths, add_links, links, of_scipy, strongest_links, thinning

either = pytest.mark.parametrize("backend", ["native", "torch"])


def paths_of(X, scales, weighted=True):
    sides = [of_scipy(scipy.sparse.csr_matrix(side)) for side in (X.T, X)]
    sides = sides if weighted else [rows._replace(weights=None) for rows in sides]
    return Paths(*sides, torch.from_numpy(scales), X.shape[1])


def all_links(paths, backend="native"):
    found = torch.zeros(paths.num_items, paths.num_items, dtype=torch.float64)
    add_links(backend, paths, found)
    return found.numpy()


@either
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("k", [1, 4, 500])
def test_links_match_the_dense_product_and_ties_go_to_the_lower_item(
    backend, weighted, k, monkeypatch
):
    monkeypatch.setattr(links, "_BLOCK_NUMBERS", 1000)
    random = np.random.default_rng(k)
    X = (random.random((30, 120)) < random.random((30, 1)) ** 3 * random.random(120) ** 2) * 1.0
    X *= random.integers(1, 4, X.shape) if weighted else 1
    user_scales, item_scales = (random.integers(0, 4, size) * 1.0 for size in X.shape)
    paths, expected = paths_of(X, user_scales, weighted), X.T * user_scales @ X
    np.testing.assert_array_equal(all_links(paths, backend), expected)

    expected *= item_scales * (1 - np.eye(120))
    expected *= (-expected).argsort(kind="stable").argsort() < k
    found = strongest_links(backend, paths, torch.from_numpy(item_scales), k, torch.arange(120))
    torch.testing.assert_close(found[:3], of_scipy(scipy.sparse.csr_matrix(expected))[:3])


@pytest.mark.parametrize("weighted", [False, True])
def test_thinning_bounds_the_paths_and_keeps_the_links_on_average(weighted, monkeypatch):
    random = np.random.default_rng(0)
    X = (random.random((3000, 40)) < random.choice([0.1, 0.9], (3000, 1))) * 1.0
    X *= random.uniform(0.5, 1.5, X.shape) if weighted else 1
    paths = paths_of(X, np.ones(3000), weighted)
    assert neighbors.thinned(paths) is paths
    monkeypatch.setattr(thinning, "_FREE_PATHS", 0)
    monkeypatch.setattr(thinning, "_PATHS_PER_CLICK", 18)
    fewer = neighbors.thinned(paths)
    assert fewer.counts().sum() <= 18 * np.count_nonzero(X) < 0.6 * paths.counts().sum()
    apart = ~np.eye(40, dtype=bool)
    ratios = all_links(fewer)[apart] / (X.T @ X)[apart]
    assert abs(ratios.mean() - 1) < 0.08 and ratios.std() < 0.06


def test_an_index_out_of_range_is_refused():
    paths = paths_of(np.ones((2, 3)), np.ones(2))
    with pytest.raises(ValueError, match="out of range"):
        strongest_links(
            "native", paths._replace(num_items=2), torch.ones(2, dtype=torch.float64), 1
        )
