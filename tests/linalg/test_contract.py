"""What every function of the package promises, driven by one table."""

import pytest
import torch

from tests.linalg.helpers import close, normal
from torchls import linalg
from torchls.errors import InputError, NonFiniteError, ShapeError

KINDS = ["countsketch", "hadamard", "gaussian", "uniform", "norm", "leverage"]


def symmetric(A):
    return A + A.mT


def as_matrix(svd):
    """Without a matrix product, which autocast would round."""
    return (svd.U.unsqueeze(-1) * svd.S.unsqueeze(-1).unsqueeze(-3) * svd.Vh.unsqueeze(-3)).sum(-2)


def sketched(kind):
    return lambda A, **kw: linalg.sketched_matmul(A.mT, A, 3, kind=kind, **kw)


# Each takes a well-conditioned (*, 4, 4) matrix.
CALLS = {
    **{
        f"qr {method}": lambda A, method=method, **kw: linalg.qr(A, method=method, **kw)
        for method in ["householder", "givens", "mgs", "cgs", "cholesky"]
    },
    **{f"sketch {kind}": sketched(kind) for kind in KINDS},
    "lq": linalg.lq,
    "pivoted_qr": linalg.pivoted_qr,
    "ulv": linalg.ulv,
    "urv": linalg.urv,
    "cr": linalg.cr,
    "projector": lambda A, **kw: linalg.projector(A[..., :2], **kw),
    "oblique": lambda A, **kw: linalg.oblique_projector(A[..., :2], A.mT[..., :2], **kw),
    "ldl": lambda A, **kw: linalg.ldl(symmetric(A), **kw),
    "pivoted_cholesky": lambda A, **kw: linalg.pivoted_cholesky(symmetric(A), **kw),
    "cholesky_update": lambda A, **kw: linalg.cholesky_update(A, A[..., 0], **kw),
    "cholesky_downdate": lambda A, **kw: linalg.cholesky_downdate(A, A[..., 1] / 4, **kw),
    "inverse_update": lambda A, **kw: linalg.inverse_update(A, A[..., 0], A[..., 1], **kw),
    "insert row": lambda A, **kw: linalg.qr_insert(A, A, A[..., 0], 1, **kw),
    "delete column": lambda A, **kw: linalg.qr_delete(A, A, 1, which="column", **kw),
    "qr_update": lambda A, **kw: linalg.qr_update(A, A, A[..., 0], A[..., 1], **kw),
    "truncated_svd": lambda A, **kw: as_matrix(linalg.truncated_svd(A, 2, **kw)),
    "randomized_svd": lambda A, **kw: as_matrix(linalg.randomized_svd(A, 1, size=2, **kw)),
    "column_sampled": lambda A, **kw: as_matrix(
        linalg.column_sampled_svd(A, 1, 3, kind="sign", **kw)
    ),
}
HOLD_THE_SAMPLE_FIXED = {"sketch norm", "sketch leverage"}
every_call = pytest.mark.parametrize("name", CALLS)


def example(dtype=torch.float64):
    return (normal(3, 4, 4) + 8 * torch.eye(4)).to(dtype)


def outputs(name, A, **options):
    result = CALLS[name](A, **options)
    return tuple(result) if isinstance(result, tuple) else (result,)


@every_call
def test_a_batch_is_its_members(name):
    A = example()
    for batched, alone in zip(outputs(name, A), outputs(name, A[1]), strict=True):
        close(batched[1], alone)


@every_call
def test_stays_on_the_device_and_reads_no_value(name):
    results = outputs(name, example().to("meta"), check=False)
    for result, real in zip(results, outputs(name, example()), strict=True):
        assert (result.device.type, result.shape, result.dtype) == ("meta", real.shape, real.dtype)


@every_call
def test_autocast_changes_nothing(name):
    A = example(torch.float32)
    with torch.autocast("cpu"):
        cast = outputs(name, A)
    assert all(map(torch.equal, cast, outputs(name, A)))


@pytest.mark.parametrize("name", [name for name in CALLS if name not in HOLD_THE_SAMPLE_FIXED])
def test_gradients(name):
    A = example()[0].requires_grad_()
    assert torch.autograd.gradcheck(lambda A: outputs(name, A), A, fast_mode=True)


@every_call
def test_bad_values_are_refused(name):
    A = example()
    with pytest.raises(InputError, match="complex"):
        outputs(name, A.cdouble())
    A[2, 0, 0] = torch.nan
    with pytest.raises(NonFiniteError, match="batch index 2"):
        outputs(name, A)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: linalg.qr(normal(3)), ShapeError, "shape"),
        (lambda: linalg.qr(normal(3, 3).numpy()), InputError, "as_tensor"),
        (lambda: linalg.qr(normal(3, 3).long()), InputError, "int64"),
        (lambda: linalg.qr(normal(3, 3).to_sparse()), InputError, "to_dense"),
        (lambda: linalg.qr(normal(3, 3), method="lu"), InputError, "givens"),
        (lambda: linalg.ulv(normal(3, 3), rcond=-1), InputError, "rcond"),
        (lambda: linalg.ldl(normal(3, 2)), ShapeError, "n, n"),
        (lambda: linalg.cholesky_update(normal(3, 3), normal(2)), ShapeError, "v must"),
        (lambda: linalg.cholesky_update(normal(2, 3, 3), normal(4, 3)), ShapeError, "broadcast"),
        (lambda: linalg.cholesky_update(normal(3, 3), torch.ones(3)), InputError, "float32"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_finite_values_whose_sum_overflows_are_accepted():
    assert linalg.qr(torch.eye(8) * 1e38).R.isfinite().all()
