"""A least-squares fit that follows a stream of rows."""

import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_integer, check_number
from torchls._core.modules import PreciseModule, state_dtype
from torchls._core.tensor_checks import check_finite, check_shape, refuse
from torchls._core.tensors import column_scales, identity
from torchls.errors import NotPositiveDefiniteError, ShapeError
from torchls.solvers.internal import Options, as_weights, factor, like

# A removal must leave this many rounding errors' worth of every direction.
_MARGIN = 64
_MANY_ROWS = 2**24


class RecursiveLeastSquares(PreciseModule):
    """The (ridge) least-squares fit to all rows added and not removed, in O(p^2) memory.

    It keeps the triangle of a QR factorization, so adding rows is as accurate as refitting.
    Removing rows loses digits if little is left; use float64 for long sliding windows. While the
    rows leave the fit open it is the shortest one. Rows are converted to the layer's dtype, and no
    gradient flows into the state.

    Args:
        in_features: p.
        out_features: k; or None for one target, with no dimension of its own.
        ridge: at least 0.
        bias: also fit an intercept, which is not penalized.
        check: refuse bad values and impossible removals, leaving the state as it was.
        device, dtype: of the state and the predictions, which stay in at least float32.

    Attributes:
        solution: (p,) or (p, k).
        intercept: () or (k,); zero without `bias`.
        loss: () or (k,), the weighted sum of squared residuals plus the penalty.
        num_rows: (), int64.

    Example:
        >>> layer = RecursiveLeastSquares(3)
        >>> for x, y in zip(torch.randn(10, 32, 3), torch.randn(10, 32)):
        ...     layer.add_rows(x, y)
        >>> layer(torch.randn(5, 3)).shape
        torch.Size([5])
    """

    solution: Tensor
    intercept: Tensor
    loss: Tensor
    num_rows: Tensor
    # For the rows X and targets Y so far: X = Q triangle, and projected = Q'Y.
    _triangle: Tensor
    _projected: Tensor
    _outside: Tensor  # the squared length of the rest of Y

    def __init__(
        self,
        in_features: int,
        out_features: int | None = None,
        *,
        ridge: float = 0.0,
        bias: bool = False,
        check: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_integer("in_features", in_features, 1)
        if out_features is not None:
            check_integer("out_features", out_features, 1)
        check_number("ridge", ridge)
        self.in_features, self.out_features = in_features, out_features
        self._ridge, self._bias, self._check = ridge, bias, check
        size, outputs = in_features + bias, () if out_features is None else (out_features,)
        shapes = {
            "solution": (in_features, *outputs),
            "intercept": outputs,
            "loss": outputs,
            "_triangle": (size, size),
            "_projected": (size, out_features or 1),
            "_outside": (out_features or 1,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.empty(shape, device=device, dtype=state_dtype(dtype)))
        self.register_buffer("num_rows", torch.empty((), device=device, dtype=torch.int64))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget all rows."""
        for name, buffer in list(self.named_buffers()):
            setattr(self, name, torch.zeros_like(buffer))
        self._triangle.diagonal()[: self.in_features] = self._ridge**0.5

    def forward(self, x: Tensor) -> Tensor:
        """Predictions (*) or (*, k) for x (*, p), differentiable in x."""
        x = like("x", x, self.solution)
        check_shape("x", x, self.in_features)
        return x @ self.solution + self.intercept

    @full_precision
    @torch.no_grad()
    def add_rows(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        """Take in rows x (*, p) with targets y (*) or (*, k), and `weights` (*) of at least 0."""
        X, Y = self._rows(x, y, weights)
        Q, triangle = torch.linalg.qr(torch.cat([self._triangle, X]))
        targets = torch.cat([self._projected, Y])
        projected = Q.mT @ targets
        outside = self._outside + (targets - Q @ projected).square().sum(0)
        self._refit(triangle, projected, outside, len(X))

    @full_precision
    @torch.no_grad()
    def remove_rows(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> None:
        """Take out rows that were added, given as for `add_rows`.

        Raises:
            NotPositiveDefiniteError: if the rows cannot have been added, or if the rank would fall.
        """
        X, Y = self._rows(x, y, weights)
        if self._check:
            cause = "more rows are to be removed than were added"
            refuse(self.num_rows < len(X), NotPositiveDefiniteError, cause, "remove each row once")
        # With X = WR, what remains is R'R - X'X = R'(I - W'W)R.
        R, eye = self._triangle, identity(len(self._triangle), self._triangle)
        inverse = self._solve(R, eye)
        W = X @ inverse
        W += (X - W @ R) @ inverse
        remaining = eye - W.mT @ W
        if self._check:
            self._check_removal(X - W @ R, remaining)
        lower = torch.linalg.cholesky_ex(remaining).L
        residuals = Y - W @ self._projected
        shift = torch.linalg.solve_triangular(lower, W.mT @ residuals, upper=False)
        outside = self._outside - residuals.square().sum(0) - shift.square().sum(0)
        self._refit(lower.mT @ R, lower.mT @ self._projected - shift, outside, -len(X))

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"ridge={self._ridge}, bias={self._bias}"
        )

    def _rows(self, x: Tensor, y: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The weighted rows as matrices, with a column of ones for the intercept."""
        x, y = like("x", x, self.solution), like("y", y, self.solution)
        check_shape("x", x, self.in_features)
        outputs = self._projected.shape[-1]
        if y.shape != (*x.shape[:-1], outputs) and not (outputs == 1 and y.shape == x.shape[:-1]):
            wanted = (*x.shape[:-1], *self.loss.shape)
            raise ShapeError(f"y must have shape {wanted} to go with x, not {tuple(y.shape)}")
        if self._check:
            check_finite("x", x, dims=1)
            check_finite("y", y, dims=y.ndim - x.ndim + 1)
        X, Y = x.reshape(-1, self.in_features), y.reshape(-1, outputs)
        if self._bias:
            X = nn.functional.pad(X, (0, 1), value=1.0)
        if weights is None:
            return X, Y
        if like("weights", weights, x).shape != x.shape[:-1]:
            raise ShapeError(f"weights must have shape {tuple(x.shape[:-1])}, one for each row")
        roots = as_weights(weights.reshape(-1), X, self._check).sqrt()
        return roots * X, roots * Y

    def _check_removal(self, unexplained: Tensor, remaining: Tensor) -> None:
        eps = torch.finfo(remaining.dtype).eps
        is_foreign = (unexplained.abs() > eps**0.5 * column_scales(self._triangle)).any()
        margin = _MARGIN * eps * identity(len(remaining), remaining)
        refuse(
            is_foreign | (torch.linalg.cholesky_ex(remaining - margin).info != 0),
            NotPositiveDefiniteError,
            "the downdate is impossible: these rows were not added, or the rank would fall",
            "add new rows before removing old ones, or use a ridge",
        )

    def _solve(self, triangle: Tensor, targets: Tensor) -> Tensor:
        """`lstsq` with the rank tolerance of a tall matrix, whose rounding the triangle shares."""
        tall = triangle[:1].expand(_MANY_ROWS, -1)
        return (
            factor(triangle, None, Options(check=self._check, computed=True), tall).solve(targets).x
        )

    def _refit(self, triangle: Tensor, projected: Tensor, outside: Tensor, added: int) -> None:
        """Buffers are replaced, not written to, so earlier predictions can still backpropagate."""
        coefficients = self._solve(triangle, projected)
        loss = outside.clamp_min(0) + (triangle @ coefficients - projected).square().sum(0)
        self._triangle, self._projected, self._outside = triangle, projected, outside
        self.solution = coefficients[: self.in_features].reshape_as(self.solution)
        if self._bias:
            self.intercept = coefficients[-1].reshape_as(self.intercept).clone()
        self.loss = loss.reshape_as(self.loss)
        self.num_rows = self.num_rows + added
