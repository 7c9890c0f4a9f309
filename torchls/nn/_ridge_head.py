"""A ridge regression fitted inside the forward pass, for few-shot learning."""

from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import any_set
from torchls._core.checks import check_choice, check_integer
from torchls._core.tensor_checks import (
    broadcast_batch,
    check_finite,
    check_matrices,
    check_shape,
    refuse,
)
from torchls.errors import InputError, ShapeError
from torchls.nn._ridge import RidgeModule, method_for
from torchls.nn._scores import scores
from torchls.nn._targets import is_vector
from torchls.solvers import lstsq
from torchls.solvers.internal import (
    Columns,
    as_columns,
    as_weights,
    like,
    operator,
    promote,
    unmistakable,
)


class RidgeHead(RidgeModule):
    """Fits a ridge regression to support examples, and predicts for query examples.

    With fewer examples than features it solves the dual problem, of the examples' size. Gradients
    reach all inputs and the ridge. The work is done, and returned, in at least float32.

    Args:
        ridge: at least 0.
        learn_ridge: train the ridge, from that value, as the parameter `log_ridge`.
        bias: also fit an intercept, which is not penalized.
        num_classes: `support_y` holds integer labels below this; the output is a score for each.
        multi_output: whether `support_y` is (*, n, k) and not (*, n). By default its shape decides,
            as for `lstsq`, with a warning if it could be either.
        check: refuse bad values, as `lstsq` does.
        device, dtype: of `log_ridge`.

    Shape:
        support_x (*, n, p), support_y (*, n, k) and query_x (*, m, p) give (*, m, k). Targets
        (*, n) give (*, m), and labels (*, n) give (*, m, num_classes).

    Example:
        >>> head = RidgeHead(ridge=1.0, num_classes=5)
        >>> head(torch.randn(5, 64), torch.arange(5), torch.randn(15, 64)).shape
        torch.Size([15, 5])
    """

    _multi_output: bool | None = None

    def __init__(
        self,
        ridge: float = 1.0,
        learn_ridge: bool = False,
        *,
        bias: bool = False,
        num_classes: int | None = None,
        multi_output: bool | None = None,
        check: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(ridge, learn_ridge, device, dtype)
        if num_classes is not None:
            check_integer("num_classes", num_classes, 1)
        check_choice("multi_output", multi_output, [None, False, True])
        if num_classes is not None and multi_output is not None:
            raise InputError("labels always have shape (*, n); leave out multi_output")
        self._bias, self._num_classes, self._check = bias, num_classes, check
        self._multi_output = multi_output

    def forward(
        self,
        support_x: Tensor,
        support_y: Tensor,
        query_x: Tensor,
        *,
        weights: Tensor | None = None,
    ) -> Tensor:
        """The predictions. `weights` (*, n) weigh the support examples; 0 marks padding."""
        learned, ridge = self._ridge_arguments()
        settings = self._bias, self._num_classes, self._multi_output, self._check
        return _predict(support_x, support_y, query_x, weights, learned, ridge, *settings)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bias={self._bias}, num_classes={self._num_classes}"


def _empty_predictions(*arguments: Any) -> Tensor:
    support_x, support_y, query_x, weights, *_, num_classes, multi_output, _ = arguments
    x, y, query = _read(support_x, support_y, query_x, num_classes, multi_output, check=False)
    batches = {"support_x": x, "support_y": y.matrix, "query_x": query}
    if weights is not None:
        batches["weights"] = as_weights(weights, x, check=False)
    batch = broadcast_batch(**{name: matrix.shape[:-2] for name, matrix in batches.items()})
    return y.shaped_alike(x.new_empty(*batch, query.shape[-2], y.matrix.shape[-1]))


@operator("ridge_head", _empty_predictions)
def _predict(
    support_x: Tensor,
    support_y: Tensor,
    query_x: Tensor,
    weights: Tensor | None,
    learned_ridge: Tensor | None,
    ridge: float,
    bias: bool,
    num_classes: int | None,
    multi_output: bool | None,
    check: bool,
) -> Tensor:
    x, targets, query = _read(support_x, support_y, query_x, num_classes, multi_output, check)
    y = targets.matrix
    if check:
        check_finite("support_x", x)
    if bias:
        shares = _shares(weights, x)
        centre, intercept = shares @ x, shares @ y
        x, query, y = x - centre, query - centre, y - intercept
    penalty = ridge if learned_ridge is None else learned_ridge
    fit = lstsq(x, y, method_for(ridge > 0, check), penalty, weights, check=check)
    predictions = scores(query, fit.solution)
    # The predictions inherit any NaN or infinity in the queries, and are far fewer.
    if check and any_set(~predictions.sum().isfinite()):
        check_finite("query_x", query_x)
    return targets.shaped_alike(predictions + intercept if bias else predictions)


def _read(
    support_x: Tensor,
    support_y: Tensor,
    query_x: Tensor,
    num_classes: int | None,
    multi_output: bool | None,
    check: bool,
) -> tuple[Tensor, Columns, Tensor]:
    """The three in one dtype, with the targets as a matrix."""
    x, query = promote(support_x=support_x, query_x=query_x)
    check_matrices(False, support_x=x, query_x=query)
    check_shape("query_x", query, x.shape[-1])
    y = like("support_y", support_y, x)
    if num_classes is None:
        is_single = is_vector("support_y", y, x.shape, multi_output)
        if is_single and not support_y.is_floating_point():
            raise InputError(
                "support_y holds integers; give the layer num_classes if they are labels, or "
                "pass floats to regress on them"
            )
        y = unmistakable(y.unsqueeze(-1) if is_single else y, x)
        y = as_columns("support_y", y, x.shape, check).matrix
    else:
        y, is_single = _one_hot(support_y, x, num_classes, check), False
    broadcast_batch(support_x=x.shape[:-2], support_y=y.shape[:-2], query_x=query.shape[:-2])
    return x, Columns(unmistakable(y, x), is_single), query


def _one_hot(labels: Tensor, x: Tensor, num_classes: int, check: bool) -> Tensor:
    if labels.is_floating_point() or labels.shape[-1:] != x.shape[-2:-1]:
        raise ShapeError(
            f"with num_classes, support_y must be integer labels of shape (*, {x.shape[-2]}), "
            f"not {labels.dtype} of shape {tuple(labels.shape)}"
        )
    one_hot = labels.unsqueeze(-1) == torch.arange(num_classes, device=labels.device)
    if check:
        remedy = f"number the classes from 0 to {num_classes - 1}"
        refuse(~one_hot.any(-1).all(-1), InputError, "a label is out of range", remedy)
    return one_hot.to(x.dtype)


def _shares(weights: Tensor | None, x: Tensor) -> Tensor:
    """Each support example's part (*, 1, n) in a mean."""
    row = x.new_ones(1, x.shape[-2]) if weights is None else as_weights(weights, x, False).mT
    total = row.sum(-1, keepdim=True)
    return row / total.masked_fill(total == 0, 1)
