"""A ridge regression fitted inside the forward pass, for few-shot learning."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_integer
from torchls._core.tensor_checks import (
    broadcast_batch,
    check_matrices,
    check_shape,
    refuse,
)
from torchls.errors import InputError, ShapeError
from torchls.nn._ridge import RidgeModule
from torchls.nn._targets import is_vector
from torchls.solvers import lstsq
from torchls.solvers.internal import as_columns, as_weights, like, promote, unmistakable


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

    @full_precision
    def forward(
        self,
        support_x: Tensor,
        support_y: Tensor,
        query_x: Tensor,
        *,
        weights: Tensor | None = None,
    ) -> Tensor:
        """The predictions. `weights` (*, n) weigh the support examples; 0 marks padding."""
        support_x, query_x = promote(support_x=support_x, query_x=query_x)
        check_matrices(self._check, support_x=support_x, query_x=query_x)
        check_shape("query_x", query_x, support_x.shape[-1])
        y, is_single = self._targets(support_y, support_x)
        broadcast_batch(
            support_x=support_x.shape[:-2], support_y=y.shape[:-2], query_x=query_x.shape[:-2]
        )
        y = unmistakable(y, support_x)

        intercept: Tensor | float = 0.0
        if self._bias:
            shares = self._shares(weights, support_x)
            centre, intercept = shares @ support_x, shares @ y
            support_x, query_x, y = support_x - centre, query_x - centre, y - intercept
        fit = lstsq(support_x, y, ridge=self.ridge, weights=weights, check=self._check)
        predictions = query_x @ fit.solution + intercept
        return predictions.squeeze(-1) if is_single else predictions

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bias={self._bias}, num_classes={self._num_classes}"

    def _targets(self, y: Tensor, x: Tensor) -> tuple[Tensor, bool]:
        """y as (*, n, k) in the dtype of x, and whether the output should drop k."""
        targets = like("support_y", y, x)
        if self._num_classes is None:
            is_single = is_vector("support_y", y, x.shape, self._multi_output)
            if is_single and not y.is_floating_point():
                raise InputError(
                    "support_y holds integers; give the layer num_classes if they are labels, or "
                    "pass floats to regress on them"
                )
            matrix = unmistakable(targets.unsqueeze(-1) if is_single else targets, x)
            return as_columns("support_y", matrix, x.shape, self._check).matrix, is_single
        if y.is_floating_point() or y.shape[-1:] != x.shape[-2:-1]:
            raise ShapeError(
                f"with num_classes, support_y must be integer labels of shape (*, {x.shape[-2]}), "
                f"not {y.dtype} of shape {tuple(y.shape)}"
            )
        one_hot = y.unsqueeze(-1) == torch.arange(self._num_classes, device=y.device)
        if self._check:
            remedy = f"number the classes from 0 to {self._num_classes - 1}"
            refuse(~one_hot.any(-1).all(-1), InputError, "a label is out of range", remedy)
        return one_hot.to(x.dtype), False

    def _shares(self, weights: Tensor | None, x: Tensor) -> Tensor:
        """Each support example's part (*, 1, n) in a mean."""
        row = x.new_ones(1, x.shape[-2]) if weights is None else as_weights(weights, x, False).mT
        total = row.sum(-1, keepdim=True)
        return row / total.masked_fill(total == 0, 1)
