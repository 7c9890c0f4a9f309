"""A least-squares solve as a layer."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchls._core.checks import check_choice
from torchls.errors import InputError
from torchls.nn._ridge import RidgeModule, method_for
from torchls.nn._targets import is_vector
from torchls.solvers import LstsqResult, lstsq, two_sided_lstsq
from torchls.solvers.internal import unmistakable

_CHOOSE_A_METHOD = ("method", "rcond", "rank", "norm_ratio")


class LeastSquares(RidgeModule):
    """Maps A and b to the x that minimises `|A @ x - b| ** 2 + ridge * |x| ** 2`, or a variant.

    Args:
        ridge: at least 0.
        learn_ridge: train the ridge, from that value, as the parameter `log_ridge`.
        solver: `lstsq` or any of its variants, such as `total_lstsq`. A ridge needs one that has
            that argument.
        multi_output: whether b is (*, n, k) and not (*, n). By default its shape decides, as for
            `lstsq`, with a warning if it could be either.
        device, dtype: of `log_ridge`.
        **options: settings for `solver`, such as `method` or `check`. Tensors, such as weights or
            a covariance, go to `forward`.

    Shape:
        A (*, n, p) and b (*, n) or (*, n, k) give (*, p) or (*, p, k), as for `lstsq`.

    Example:
        >>> layer = LeastSquares(ridge=0.1, learn_ridge=True)
        >>> layer(torch.randn(8, 20, 3), torch.randn(8, 20)).shape
        torch.Size([8, 3])
    """

    _multi_output: bool | None = None

    def __init__(
        self,
        ridge: float = 0.0,
        learn_ridge: bool = False,
        *,
        solver: Callable[..., LstsqResult] = lstsq,
        multi_output: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(ridge, learn_ridge, device, dtype)
        if not callable(solver):
            raise InputError(f"solver must be a function such as torchls.lstsq, not {solver!r}")
        check_choice("multi_output", multi_output, [None, False, True])
        self._solver, self._options, self._multi_output = solver, options, multi_output
        signature = inspect.signature(solver)
        self._passes_ridge = ridge > 0 or "ridge" in signature.parameters
        try:
            signature.bind_partial(**self._settings())
        except TypeError as error:
            raise InputError(f"{self._solver_name} {error}; leave it out") from None

    def forward(self, A: Tensor, b: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The solution. Further arguments go to the solver, as in `layer(A, b, weights=w)`."""
        is_single = self._is_vector(A, b)
        is_stated = is_single is not None and self._multi_output is not None
        if is_stated:
            b = unmistakable(b.unsqueeze(-1) if is_single else b, A)
        settings = self._settings() | kwargs
        is_dense = isinstance(A, Tensor) and A.layout == torch.strided
        leaves_choice = not args and not any(name in settings for name in _CHOOSE_A_METHOD)
        if self._solver is lstsq and is_dense and leaves_choice and "ridge" not in kwargs:
            settings["method"] = method_for(self._initial_ridge > 0, settings.get("check", True))
        solution = self._solver(A, b, *args, **settings).solution
        return solution.squeeze(-1) if is_stated and is_single else solution

    def extra_repr(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"{super().extra_repr()}, solver={self._solver_name}{options}"

    @property
    def _solver_name(self) -> str:
        return getattr(self._solver, "__name__", repr(self._solver))

    def _is_vector(self, A: Tensor, b: Tensor) -> bool | None:
        """None if the solver takes only matrices, or is about to refuse the arguments."""
        is_readable = isinstance(b, Tensor) and len(getattr(A, "shape", ())) >= 2
        if self._solver is two_sided_lstsq or not is_readable:
            return None
        return is_vector("b", b, A.shape, self._multi_output)

    def _settings(self) -> dict[str, Any]:
        return self._options | ({"ridge": self.ridge} if self._passes_ridge else {})
