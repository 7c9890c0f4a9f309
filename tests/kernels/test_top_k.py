"""Each backend of the search against a full sort of the dense scores."""

import math
import random
from array import array

import numpy as np
import pytest
import scipy.sparse
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.errors import NonFiniteError
from torchls.kernels.top_k import (
    DenseTerm,
    Limits,
    Lists,
    Scores,
    SparseTerm,
    _cpu,
    all_scores,
    fingerprint,
    on_torch,
    ready_search,
    top_k,
)


@pytest.fixture
def backend(backend, monkeypatch):
    if backend == "torch":
        monkeypatch.setattr("torchls.kernels.top_k.search.has_native", lambda: False)
        monkeypatch.setattr(on_torch, "_CPU_BLOCK_QUERIES", 50)
        monkeypatch.setattr(on_torch, "_MOST_BLOCK_LINKS", 3000)
    return backend


def sparse(numbers, shape, share):
    dense = numbers.standard_normal(shape) * (numbers.random(shape) < share)
    return dense, SparseRows.of(scipy.sparse.csr_array(dense))


def lists(numbers, shape, share):
    """Some queries have no list, and some share one."""
    dense, pattern = sparse(numbers, shape, share)
    rows = numbers.integers(-1, shape[0], shape[0])
    twice = pattern.offsets.numpy() * 2, pattern.columns.numpy().repeat(2)
    return (dense[rows] != 0) & (rows >= 0)[:, None], Lists(*twice, rows)


def problem(seed, shape=None, ranks=None):
    """Scores and limits, and as a matrix with -inf where a key may not be returned."""
    draw, numbers = random.Random(seed), np.random.default_rng(seed)
    count, size = shape or (draw.choice([1, 2, 7, 17, 70]), draw.choice([1, 5, 48, 331]))
    shape, dtype = (count, size), draw.choice([torch.float32, torch.float64])
    ranks = ranks or draw.choices([0, 1, 3, 8, 13, 24, 32, 41, 64], k=draw.randrange(5))
    terms, dense, learned = {"dense": (), "sparse": ()}, np.zeros(shape), np.zeros(size, bool)
    for rank in ranks:
        queries = numbers.standard_normal((count, rank))
        keys = numbers.standard_normal((size, rank)) * (numbers.random((size, 1)) < 0.6)
        terms["dense"] += (DenseTerm(*(torch.tensor(x, dtype=dtype) for x in (queries, keys))),)
        dense += queries @ keys.T
        learned |= keys.any(axis=1)
    if not ranks or draw.random() < 0.5:
        biases = numbers.standard_normal(size) * (numbers.random(size) < 0.7)
        query_biases = numbers.standard_normal(count)
        terms["key_biases"] = torch.tensor(biases, dtype=dtype)
        terms["query_biases"] = torch.tensor(query_biases, dtype=dtype)
        dense += biases + query_biases[:, None]
        learned |= biases != 0
    for width in draw.choices([1, 7, 20], k=draw.randrange(5)):
        sources, sparse_sources = sparse(numbers, (count, width), 0.3)
        links, sparse_links = sparse(numbers, (width, size), 0.3)
        given = torch.tensor(links, dtype=dtype) if draw.random() < 0.2 else sparse_links
        terms["sparse"] += (SparseTerm(sparse_sources, given),)
        dense += sources @ links

    hidden = [lists(numbers, shape, 0.2) for _ in range(draw.randrange(5))]
    barred = sum((mask for mask, _ in hidden), np.zeros(shape)) > 0
    limits = {"hidden": tuple(each for _, each in hidden)}
    if draw.random() < 0.3:
        mask, limits["allowed"] = lists(numbers, shape, 0.5)
        barred |= ~mask & (limits["allowed"].rows >= 0)[:, None]
    if draw.random() < 0.4:
        limits["offered"] = numbers.random(size) < draw.choice([0.04, 0.7])
        barred |= ~limits["offered"]
    if draw.random() < 0.5:
        limits["trained"] = numbers.random(size) < 0.5
        barred |= ~limits["trained"] & ~learned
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
    for seed in range(150):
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


def test_a_ready_search_finds_what_top_k_does(backend):
    for seed in range(40):
        scores, limits, _ = problem(seed, (1, 331), ranks=[[1, 13, 32, 64][seed % 4]])
        [(query, keys)], k = scores.dense, [3, 400][seed % 3 == 0]
        search = ready_search(keys, scores.key_biases, limits.trained)
        if backend == "torch":
            assert search is None
            return
        keys.mul_(2)  # it reads the table in place
        bias = None if scores.query_biases is None else scores.query_biases.numpy().data
        hidden, of_keys = [tuple(each) for each in limits.hidden], array("q", [0])
        request = search.terms(query.numpy().data, bias, list(scores.sparse)), (3.0, 0.5), hidden, k
        expected = top_k(scores, Limits(limits.hidden, trained=limits.trained), min(k, 331))
        for values, best in (search(*request), search(*request, of_keys)):
            assert best == expected[1][expected[0] > -math.inf].tolist()
            np.testing.assert_allclose(values, expected[0], atol=1e-4)
        assert search.fingerprint(of_keys) == search.fingerprint()
        assert of_keys[0] == fingerprint(keys)


def test_scores_add():
    for seed in range(20):
        first = problem(seed, (3, 5))[0]
        others = (problem(other, (3, 5))[0] for other in range(seed + 1, 99))
        second = next(each for each in others if each.like.dtype == first.like.dtype)
        second = second._replace(shift=0.0, scale=1.0)
        expected = all_scores(first) + first.scale * all_scores(second)
        np.testing.assert_allclose(all_scores(first.plus(second)), expected, atol=1e-4)
    for change in ({"shift": 1.0}, {"scale": 2.0}, {"shape": (3, 6)}):
        with pytest.raises(ValueError, match=next(iter(change))):
            first.plus(second._replace(**change))


def test_dense_links_set_the_dtype_where_sparse_ones_have_their_own(backend):
    identity = SparseRows.of(scipy.sparse.eye_array(2, format="csr"))
    terms = SparseTerm(identity, identity), SparseTerm(identity, torch.eye(2))
    values, keys = top_k(Scores((2, 2), sparse=terms), Limits(), 1)
    assert (values.dtype, values.tolist(), keys.tolist()) == (torch.float32, [[2], [2]], [[0], [1]])


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("spoiled", range(6))
def test_any_number_that_is_not_finite_is_refused(backend, spoiled, count):
    shapes = (count, 17), (30, 17), (count, 2), (30, 2), (30,), (count,)
    for bad in (math.nan, math.inf, -math.inf):
        for place in (0, -1):
            tensors = [torch.ones(shape) for shape in shapes]
            tensors[spoiled].view(-1)[place] = bad
            dense = DenseTerm(*tensors[:2]), DenseTerm(*tensors[2:4])
            with pytest.raises(NonFiniteError):
                top_k(Scores((count, 30), dense, (), *tensors[4:]), Limits(), 2)


def ones(*shape):
    return np.ones(shape, np.float32)


PATTERN = np.array([0, 1]), np.array([0], np.int32)
DENSE, MATRIX, LISTS = (ones(1, 2), ones(4, 2)), (*PATTERN, ones(1)), (*PATTERN, np.array([0]))
BEYOND = PATTERN[0], np.array([1], np.int32), ones(1)


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("dense", None, "tuple"),
        ("dense", DENSE[:1], "too short"),
        ("dense", (None, ones(4, 2)), "element type"),
        ("dense", (ones(1, 2), None), "dimensions"),
        ("dense", (ones(1, 3), ones(4, 2)), "shape"),
        ("dense", (ones(1, 2), ones(3, 2)), "shape"),
        ("dense", (ones(1, 2), np.ones((4, 2))), "element type"),
        ("sparse", (ones(1, 1), MATRIX), "tuple"),
        ("sparse", (MATRIX, None), "element type"),
        ("sparse", (MATRIX, PATTERN), "too short"),
        ("sparse", (MATRIX, ones(1, 3)), "shape"),
        ("sparse", (MATRIX, (*PATTERN, ones(0))), "shape"),
        ("sparse", (BEYOND, MATRIX), "out of range"),
        ("sparse", (BEYOND, ones(1, 4)), "no row of links"),
        ("hidden", list(LISTS), "tuple"),
        ("hidden", (None, None, None), "dimensions"),
        ("hidden", (np.zeros(0, np.int64), *LISTS[1:]), "empty"),
        ("hidden", (*PATTERN, np.zeros(0, np.int64)), "shape"),
        ("hidden", (*PATTERN, np.array([1])), "out of range"),
    ],
)
def test_the_binding_checks_every_term(name, bad, message):
    call = {
        "values": ones(1, 1),
        "best": np.zeros((1, 1), np.int64),
        "dense": (DENSE,) * 2,
        "sparse": ((MATRIX, MATRIX), (MATRIX, ones(1, 4))),
        "hidden": (LISTS,) * 2,
        **dict.fromkeys(["key_biases", "query_biases", "allowed", "offered", "trained"]),
        "num_keys": 4,
        "shift": 0,
        "scale": 1,
        "fingerprint": None,
        "instruction_set": "portable",
        "threads": 1,
    }
    _cpu.search(**call)
    assert (call["values"].item(), call["best"].item()) == (5, 1)
    with pytest.raises(ValueError, match=message):
        _cpu.search(**call | {name: (*call[name], bad)})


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
