"""The derivative rule, against finite differences and autograd through dense formulas."""

import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap

from tests.solvers.problems import (
    ANY_RANK,
    METHODS,
    assert_derivatives,
    assert_near,
    low_rank,
    pinv,
    positive,
    randn,
    ridge_formula,
    with_singular_values,
)
from torchls import lstsq
from torchls.errors import NonFiniteError
from torchls.solvers import factorize

tall_and_wide = pytest.mark.parametrize("shape", [(6, 3), (3, 6)], ids=str)


def solve(A, b, ridge=0.0, weights=None, **options):
    return lstsq(A, b, ridge=ridge, weights=weights, **options).solution


def gradients(function, *inputs):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    return torch.autograd.grad(function(*inputs).sin().sum(), inputs)


def assert_same_gradients(function, reference, *inputs, tolerance=1e-9):
    for ours, theirs in zip(
        gradients(function, *inputs), gradients(reference, *inputs), strict=True
    ):
        assert_near(ours, theirs, tolerance)


@pytest.mark.parametrize("method", METHODS)
@tall_and_wide
def test_every_method(method, shape):
    inputs = randn(*shape), randn(shape[0]), positive(), positive(shape[0])
    assert_same_gradients(lambda *given: solve(*given, method=method), ridge_formula, *inputs)


@pytest.mark.parametrize(
    ("method", "shape"), [("auto", (6, 3)), ("auto", (3, 6)), ("lsqr", (2, 3))]
)
def test_both_modes_to_second_order(method, shape):
    inputs = randn(2, *shape), randn(2, shape[0]), positive(2), positive(shape[0])
    assert_derivatives(lambda *given: solve(*given, method=method), *inputs)


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("shape", [(15, 15, 3), (7, 4, 2), (4, 7, 2), (3, 6, 3)], ids=str)
def test_constant_deficient_rank(method, shape):
    assert_same_gradients(
        lambda A, b: solve(A, b, method=method),
        lambda A, b: pinv(A) @ b,
        low_rank(*shape),
        randn(shape[0]),
    )


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)], ids=str)
def test_second_order_at_deficient_rank(shape):
    inputs = randn(shape[0], 2), randn(2, shape[1]), randn(shape[0]), positive(shape[0])
    assert_derivatives(lambda U, V, b, weights: solve(U @ V, b, weights=weights), *inputs)


def test_undefined_and_batched_gradients():
    inputs = randn(4, 2).requires_grad_(), randn(4).requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, check_batched_grad=True, fast_mode=True)


def test_mixed_batch_and_shared_matrix():
    A = torch.stack([randn(6, 4), low_rank(6, 4, 2)])
    assert_same_gradients(solve, lambda A, b: pinv(A) @ b, A, randn(3, 1, 6, 2))


@pytest.mark.parametrize("shape", [(7, 5), (5, 7)], ids=str)
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_truncation_with_repeated_singular_values(shape, ridge):
    A = with_singular_values(*shape, [3, 3, 2, 0.5, 0.5])
    assert_derivatives(lambda A, b: solve(A, b, ridge, rank=3), A, randn(shape[0]))


@tall_and_wide
def test_weights_of_zero(shape):
    A, b, weights = randn(*shape), randn(shape[0]), positive(shape[0])
    weights[1] = 0
    assert_same_gradients(solve, ridge_formula, A, b, positive(), weights)
    ours, theirs = (jacfwd(jacrev(f, 3), 3)(A, b, 0.5, weights) for f in (solve, ridge_formula))
    assert_near(ours, theirs)


def test_ridge_of_zero():
    inputs = randn(6, 3), randn(6), torch.zeros((), dtype=torch.float64), positive(6)
    assert_same_gradients(solve, ridge_formula, *inputs)


def test_wide_float32_with_a_tiny_ridge():
    def dual(A, b):
        return A.mT @ torch.linalg.solve(A @ A.mT + 1e-6 * torch.eye(5), b)

    assert_same_gradients(
        lambda A, b: solve(A.float(), b.float(), 1e-6),
        dual,
        randn(5, 200),
        randn(5),
        tolerance=1e-5,
    )


@tall_and_wide
@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_nested_transforms(shape, outer, inner):
    inputs = randn(*shape), randn(shape[0]), 0.5, positive(shape[0])
    assert_near(outer(inner(solve))(*inputs), outer(inner(ridge_formula))(*inputs))


@pytest.mark.parametrize(
    ("method", "in_dims"),
    [(method, (0, 0, 0)) for method in ANY_RANK]
    + [("auto", in_dims) for in_dims in [(0, None, None), (None, 0, None), (None, None, 0)]],
)
def test_vmap_of_grad(method, in_dims):
    stacks = torch.stack([low_rank(6, 4, 2), randn(6, 4)]), randn(2, 6), torch.tensor([0.0, 0.5])
    function = grad(lambda A, b, ridge: solve(A, b, ridge, method=method).square().sum())
    pairs = list(zip(stacks, in_dims, strict=True))
    mapped = vmap(function, in_dims)(*(stack if dim == 0 else stack[0] for stack, dim in pairs))
    for member in range(2):
        inputs = (stack[member if dim == 0 else 0] for stack, dim in pairs)
        assert_near(mapped[member], function(*inputs))


def test_vmap_returns_the_whole_result_and_checks_values():
    A, b = randn(3, 2, 6, 4), randn(5, 1, 6, 1)
    fit = vmap(lstsq, (1, None))(A, b)
    assert_near(fit.solution, pinv(A.transpose(0, 1)).unsqueeze(1) @ b)
    assert fit.rank.shape == (2, 5, 3)
    A[0, 1, 0, 0] = torch.nan
    with pytest.raises(NonFiniteError):
        vmap(lstsq, (1, None))(A, b)


@tall_and_wide
def test_reused_factorization(shape):
    def twice(A, b, c, ridge):
        factored = factorize(A, ridge=ridge)
        return factored.solve(b).solution + factored.solve_gram(c)

    assert_derivatives(twice, randn(*shape), randn(shape[0]), randn(shape[1]), positive())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_keeps_float32(dtype):
    A, b = randn(30, 4).to(dtype), randn(30).float()
    with torch.autocast("cpu", dtype=dtype):
        solution, (_, inside) = solve(A, b), gradients(solve, A, b)
    assert torch.equal(solution, solve(A.float(), b))
    assert torch.equal(inside, gradients(solve, A.float(), b)[1])


def test_compile():
    compiled = torch.compile(lambda A, b: solve(2 * A, b).cos(), backend="aot_eager")
    assert_same_gradients(
        compiled, lambda A, b: (pinv(2 * A) @ b).cos(), low_rank(6, 4, 2), randn(6)
    )


def test_inference_mode():
    with torch.inference_mode():
        A, b = randn(6, 3), randn(6)
        assert_near(solve(A, b), pinv(A) @ b)
