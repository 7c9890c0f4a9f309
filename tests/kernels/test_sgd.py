import numpy as np
import pytest
import torch

from tests.kernels.conftest import INSTRUCTION_SETS
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.sgd import StepProblem, Table, _cpu, stepper_class
from torchls.kernels.sgd.on_native import MAX_BLOCK_ROWS, Grid, ItemBlocks

USER_SPANS = [(0, 5), (5, 6), (6, 14)]
ITEM_SPANS = [(0, 4), (4, 5), (5, 11)]
STRIPES, BLOCKS = np.array([2, 0, 1]), np.array([1, 2, 0])
TOLERANCES = {torch.float32: 2e-5, torch.float64: 1e-12}


def make_problem(rank, dtype, biases=True, rows=(14, 11)):
    generator = torch.Generator().manual_seed(rank)

    def table(count):
        factors = torch.randn(count, rank, generator=generator, dtype=dtype) / rank**0.5
        values = torch.randn(count, generator=generator, dtype=dtype)
        rates = torch.rand(count, 4, generator=generator, dtype=dtype) / 10
        return Table(factors, values if biases else None, rates)

    users, items = map(table, rows)
    scales = {"shift": 3, "scale": 0.5, "weight_scale": 0.8, "stiffness": 5, "bias_stiffness": 7}
    return StepProblem(users=users, items=items, **scales)


def make_ratings(count=120, rows=(14, 11), weighted=False):
    """With repeated pairs. The last item has no rating."""
    random = np.random.default_rng(0)
    users = np.sort(random.integers(rows[0], size=count))
    ratings = users, random.integers(rows[1] - 1, size=count), random.uniform(1, 5, count)
    return (*ratings, random.choice([0, 0.3, 2, 50], count)) if weighted else ratings


def make_grid(ratings, dtype, user_spans=USER_SPANS, item_spans=ITEM_SPANS, seed=0):
    users, items, *numbers = ratings

    def stripe(start, stop):
        offsets = users.searchsorted(np.arange(start, stop + 1))
        entries = slice(offsets[0], offsets[-1])
        columns = items[entries].astype(np.int32)
        arrays = offsets - offsets[0], columns, *(each[entries] for each in numbers)
        return SparseRows(*map(torch.from_numpy, arrays))

    stripes = (stripe(*span) for span in user_spans)
    blocks = ItemBlocks(item_spans)
    return Grid(user_spans, stripes, len(users), blocks, dtype, seed, weighted=len(numbers) == 2)


def visits(grid):
    """The grid's ratings, in the order of a single thread."""
    for stripe in STRIPES:
        for block in BLOCKS:
            for n in range(*grid._starts[stripe, block : block + 2]):
                user, item = divmod(int(grid._pairs[n]), MAX_BLOCK_ROWS)
                numbers = [each[n] for each in (grid._values, grid._weights) if each is not None]
                yield USER_SPANS[stripe][0] + user, ITEM_SPANS[block][0] + item, *numbers


def reference_step(problem, batch):
    """The formula of `StepProblem`, one rating at a time."""
    tables = [problem.users, problem.items]
    before = [Table(*(x if x is None else x.clone() for x in table)) for table in tables]
    squared_error = 0
    weights = [float(rating[3]) * problem.weight_scale if rating[3:] else 1 for rating in batch]
    for (user, item, value, *_), weight in zip(batch, weights, strict=True):
        rows = user, item
        factors = [table.factors[row] for table, row in zip(before, rows, strict=True)]
        error = (float(value) - problem.shift) * problem.scale - float(factors[0] @ factors[1])
        if problem.users.biases is not None:
            error -= float(before[0].biases[rows[0]] + before[1].biases[rows[1]])
        squared_error += weight * error**2
        for side, (table, row) in enumerate(zip(tables, rows, strict=True)):
            others = max(np.dot(weights, [rating[side] == row for rating in batch]) - 1, 0)
            step, penalty, bias_step, bias_penalty = table.rates[row].tolist()
            step *= weight / (1 + others * step * (penalty + problem.stiffness))
            table.factors[row] += step * (error * factors[1 - side] - penalty * factors[side])
            if table.biases is not None:
                stiffness = bias_penalty + problem.bias_stiffness
                bias_step *= weight / (1 + others * bias_step * stiffness)
                table.biases[row] += bias_step * (error - bias_penalty * before[side].biases[row])
    return squared_error


def assert_same_tables(problem, expected, tolerance):
    tables = [(*each.users, *each.items) for each in (problem, expected)]
    torch.testing.assert_close(*tables, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("rank", [1, 7, 16, 21, 32, 64, 128, 200])
def test_native_steps_equal_a_plain_loop(instruction_set, dtype, rank, monkeypatch):
    monkeypatch.setenv("TORCHLS_INSTRUCTION_SET", instruction_set)
    problem, expected = (make_problem(rank, dtype, biases=rank not in (7, 32)) for _ in range(2))
    grid = make_grid(make_ratings(weighted=rank in (7, 21)), dtype)
    errors = grid.step(problem, STRIPES, BLOCKS)
    squared_error = sum(reference_step(expected, [rating]) for rating in visits(grid))
    assert_same_tables(problem, expected, TOLERANCES[dtype])
    assert errors.sum() == pytest.approx(squared_error, rel=TOLERANCES[dtype])


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("biases", [False, True])
@pytest.mark.parametrize(("count", "weighted"), [(0, False), (1, False), (60, False), (60, True)])
def test_a_mini_batch_equals_a_plain_loop(dtype, biases, count, weighted):
    problem, expected = (make_problem(5, dtype, biases) for _ in range(2))
    stepper, ratings = stepper_class("torch")(problem), make_ratings(count, weighted=weighted)
    for _ in range(2):
        error = stepper.step(*map(torch.from_numpy, ratings))
        expected_error = reference_step(expected, list(zip(*ratings, strict=True)))
        assert float(error) == pytest.approx(expected_error, rel=TOLERANCES[dtype])
    assert_same_tables(problem, expected, TOLERANCES[dtype])


def test_a_grid_holds_every_rating_once_in_an_order_that_the_seed_sets():
    ratings = make_ratings(weighted=True)
    first, again, other = (
        list(visits(make_grid(ratings, torch.float64, seed=s))) for s in (0, 0, 1)
    )
    assert first == again != other
    assert sorted(first) == sorted(other) == sorted(zip(*ratings, strict=True))


def test_any_number_of_threads_gives_the_same_bits(threads):
    rows = (400, 60)
    user_spans = [(start, start + 10) for start in range(0, 400, 10)]
    item_spans = [(start, start + 10) for start in range(0, 60, 10)]
    grid = make_grid(make_ratings(200_000, rows), torch.float32, user_spans, item_spans)
    problems = [make_problem(16, torch.float32, rows=rows) for _ in range(3)]
    for count, problem in zip((1, 2, 7), problems, strict=True):
        threads(count)
        grid.step(problem, np.arange(40), np.arange(6))
        assert_same_tables(problem, problems[0], 0)


def test_the_last_user_and_item_of_the_largest_block_are_reached():
    last, span = MAX_BLOCK_ROWS - 1, [(0, MAX_BLOCK_ROWS)]
    problem, expected = (make_problem(2, torch.float64, rows=(last + 1,) * 2) for _ in range(2))
    grid = make_grid((np.array([last]), np.array([last]), np.ones(1)), torch.float64, span, span)
    grid.step(problem, np.array([0]), np.array([0]))
    reference_step(expected, [(last, last, 1)])
    assert_same_tables(problem, expected, 1e-12)


@pytest.mark.parametrize(
    ("function", "name", "spoil"),
    [
        ("lay_out_stripe", "columns", lambda x: x + 11),
        ("lay_out_stripe", "columns", lambda x: x - 11),
        ("lay_out_stripe", "offsets", lambda x: x[::-1].copy()),
        ("lay_out_stripe", "offsets", lambda x: x[:-1]),
        ("lay_out_stripe", "item_places", lambda x: x + 3),
        ("lay_out_stripe", "pairs", lambda x: x[1:]),
        ("lay_out_stripe", "block_values", lambda x: x.astype(np.float64)),
        ("lay_out_stripe", "starts", lambda x: x[:0]),
        ("lay_out_stripe", "weights", lambda x: x[1:]),
        ("lay_out_stripe", "block_weights", lambda x: None),
        ("step_stripes", "weights", lambda x: x[1:]),
        ("step_stripes", "pairs", lambda x: x + 6),
        ("step_stripes", "pairs", lambda x: ~x),
        ("step_stripes", "user_spans", lambda x: x + 1),
        ("step_stripes", "item_spans", lambda x: x - 1),
        ("step_stripes", "entry_spans", lambda x: x + 1),
        ("step_stripes", "item_factors", lambda x: x[:, 1:].copy()),
        ("step_stripes", "user_factors", lambda x: x.astype(np.float64)),
        ("step_stripes", "user_rates", lambda x: x[1:]),
        ("step_stripes", "item_biases", lambda x: None),
        ("step_stripes", "errors", lambda x: x[1:]),
    ],
)
def test_native_code_refuses_a_bad_buffer(function, name, spoil, monkeypatch, threads):
    threads(2)
    real = getattr(_cpu, function)
    monkeypatch.setattr(_cpu, function, lambda **given: real(**given | {name: spoil(given[name])}))
    with pytest.raises(ValueError, match=r"range|offsets|block|shape|type|biases"):
        make_grid(make_ratings(weighted=True), torch.float32).step(
            make_problem(4, torch.float32), STRIPES, BLOCKS
        )
