"""Each backend of the search against a full sort of the dense scores."""

import math
import random

import numpy as np
import pytest
import scipy.sparse
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.errors import NonFiniteError
from torchls.kernels.top_k import Limits, Lists, Scores, all_scores, fingerprint, on_torch, top_k


@pytest.fixture
def backend(backend, monkeypatch):
    if backend == "torch":
        monkeypatch.setattr("torchls.kernels.top_k.search.has_native", lambda: False)
        monkeypatch.setattr(on_torch, "_CPU_BLOCK_QUERIES", 50)
        monkeypatch.setattr(on_torch, "_MOST_BLOCK_LINKS", 3000)


def sparse(numbers, shape, share):
    dense = numbers.standard_normal(shape) * (numbers.random(shape) < share)
    return dense, SparseRows.of(scipy.sparse.csr_array(dense))


def lists(numbers, shape, share):
    """Some queries have no list, and some share one."""
    dense, pattern = sparse(numbers, shape, share)
    rows = numbers.integers(-1, shape[0], shape[0])
    twice = pattern.offsets.numpy() * 2, pattern.columns.numpy().repeat(2)
    return (dense[rows] != 0) & (rows >= 0)[:, None], Lists(*twice, rows)


def problem(seed, shape=None):
    """Scores and limits, and as a matrix with -inf where a key may not be had."""
    draw, numbers = random.Random(seed), np.random.default_rng(seed)
    count, size = shape or (draw.choice([1, 2, 7, 17, 70]), draw.choice([1, 5, 48, 331]))
    shape, rank = (count, size), draw.choice([0, 1, 3, 8, 13, 24, 32, 41, 64])
    dtype, blank = draw.choice([torch.float32, torch.float64]), numbers.random(size) < 0.2
    terms, dense, learned = {}, np.zeros(shape), np.zeros(size, bool)
    if rank:
        terms["queries"] = numbers.standard_normal((count, rank))
        terms["keys"] = numbers.standard_normal((size, rank)) * ~blank[:, None]
        dense, learned = terms["queries"] @ terms["keys"].T, ~blank
    if not rank or draw.random() < 0.5:
        terms["key_biases"] = numbers.standard_normal(size) * (numbers.random(size) < 0.7)
        terms["query_biases"] = numbers.standard_normal(count)
        dense += terms["key_biases"] + terms["query_biases"][:, None]
        learned |= terms["key_biases"] != 0
    terms = {name: torch.tensor(term, dtype=dtype) for name, term in terms.items()}
    if draw.random() < 0.5:
        sources, terms["sources"] = sparse(numbers, (count, 20), 0.3)
        links, terms["links"] = sparse(numbers, (20, size), 0.3)
        dense += sources @ links
        if draw.random() < 0.4:
            terms["links"] = torch.tensor(links, dtype=dtype)

    hidden = [lists(numbers, shape, 0.2) for _ in range(draw.randrange(3))]
    barred = sum((mask for mask, _ in hidden), np.zeros(shape)) > 0
    limits = {"hidden": tuple(each for _, each in hidden)}
    if draw.random() < 0.3:
        mask, limits["allowed"] = lists(numbers, shape, 0.5)
        barred |= ~mask & (limits["allowed"].rows >= 0)[:, None]
    if draw.random() < 0.4:
        limits["offered"] = numbers.random(size) < draw.choice([0.04, 0.7])
        barred |= ~limits["offered"]
    if draw.random() < 0.5:
        limits["vouched"] = numbers.random(size) < 0.5
        barred |= ~limits["vouched"] & ~learned
    scores = Scores(shape, shift=3.0, scale=0.5, **terms)
    np.testing.assert_allclose(all_scores(scores), 3 + 0.5 * dense, atol=1e-4)
    return scores, Limits(**limits), np.where(barred, -math.inf, 3 + 0.5 * dense)


def assert_best(scores, limits, dense, k):
    values, keys = (each.numpy() for each in top_k(scores, limits, k))
    np.testing.assert_allclose(values, -np.sort(-dense)[:, :k], atol=1e-4)
    filled = values > -math.inf
    np.testing.assert_allclose(
        np.take_along_axis(dense, keys, 1)[filled], values[filled], atol=1e-4
    )
    assert all(len(set(row[own])) == own.sum() for row, own in zip(keys, filled, strict=True))


def test_the_best_are_those_of_a_full_sort(backend):
    for seed in range(60):
        scores, limits, dense = problem(seed)
        assert_best(scores, limits, dense, min([1, 4, 10, 400][seed % 4], dense.shape[1]))


@pytest.mark.parametrize("count", [1, 7])
def test_many_keys_are_split_among_threads_and_taken_in_runs(count):
    before = torch.get_num_threads()
    try:
        for seed, threads in [(3, 1), (4, 3), (10, 1)]:
            torch.set_num_threads(threads)
            assert_best(*problem(seed, (count, 66_001)), k=5)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("name", ["queries", "keys", "key_biases", "query_biases"])
def test_any_number_that_is_not_finite_is_refused(backend, name, count):
    shapes = {"queries": (count, 9), "keys": (30, 9), "key_biases": (30,), "query_biases": (count,)}
    for bad in (math.nan, math.inf, -math.inf):
        for place in (0, -1):
            terms = {each: torch.ones(shape) for each, shape in shapes.items()}
            terms[name].view(-1)[place] = bad
            with pytest.raises(NonFiniteError):
                top_k(Scores((count, 30), **terms), Limits(), 2)


@pytest.mark.parametrize(("offsets", "row"), [([0, 9], 0), ([-1, 1], 0), ([2, 1], 0), ([0, 1], 1)])
def test_a_sparse_row_out_of_range_is_refused(offsets, row):
    hidden = Lists(np.array(offsets), np.zeros(3, np.int32), np.array([row]))
    with pytest.raises(ValueError, match="out of range"):
        top_k(Scores((1, 4), key_biases=torch.ones(4)), Limits((hidden,)), 1)


def test_a_fingerprint_follows_values_signs_and_order():
    table = torch.randn(1027, 8, generator=torch.Generator().manual_seed(0))
    changes = [table, -table, table.flip(0), table.flip(1), table * torch.tensor([1] * 7 + [-1])]
    for row in (0, 64, 128, 512, 1026):
        changes += [table.clone(), table.clone()]
        changes[-2][row, 3] = table[row, 3].nextafter(torch.tensor(9.0))
        changes[-1][[1, row]] = table[[row, 1]]
    assert len(set(map(fingerprint, changes))) == len(changes)
    assert fingerprint(table.T.contiguous().T) == fingerprint(table)
