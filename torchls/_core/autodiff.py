"""Getting along with autograd, `torch.func`, autocast and `torch.compile`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchls._core.forks import check_threads
from torchls._core.products import ExactProducts, keep_backward_exact, next_node_number

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` eagerly, with autocast and TF32 off, whatever surrounds the call.

    TF32 is also off in the backward pass of what it returns.
    """

    def exactly(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            with torch.autocast(device, enabled=False):
                return exactly(*args, **kwargs)
        check_threads()
        with ExactProducts() as program_rounds:
            if not program_rounds:
                return function(*args, **kwargs)
            first_node = next_node_number()
            result = function(*args, **kwargs)
            keep_backward_exact(result, first_node)
            return result

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # As a decorator, `disable` would import the compiler, which takes seconds.
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(exactly)(*args, **kwargs)
        return exactly(*args, **kwargs)

    return wrapper


def is_tracked(*values: object) -> bool:
    """Whether autograd, in either mode, or a `torch.func` transform may follow any of `values`."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if torch._C._are_functorch_transforms_active():  # an inner transform hides the outer ones
        return bool(tensors)
    return any(map(_is_differentiated, tensors))


def _is_differentiated(tensor: Tensor) -> bool:
    recorded = tensor.requires_grad and torch.is_grad_enabled()
    return recorded or forward_ad.unpack_dual(tensor).tangent is not None


def variation(tensor: Tensor) -> Tensor:
    """Zeros that have the derivatives of `tensor`."""
    return tensor - tensor.detach()


def mapped_first(values: Sequence[Any], in_dims: Sequence[int | None]) -> list[Any]:
    """For a vmap rule: make the mapped dimension a first batch dimension that broadcasts."""
    pairs = list(zip(values, in_dims, strict=True))
    ndim = max(value.ndim + (dim is None) for value, dim in pairs if isinstance(value, Tensor))

    def move(tensor: Tensor, dim: int) -> Tensor:
        return tensor.movedim(dim, 0)[:, *[None] * (ndim - tensor.ndim)]

    return [value if dim is None else move(value, dim) for value, dim in pairs]


def with_out_dims(outputs: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[int | None, ...]]:
    """What a vmap rule returns if every tensor in `outputs` has the mapped dimension first."""
    return tuple(outputs), tuple(0 if isinstance(output, Tensor) else None for output in outputs)


class _Untracked(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Sequence[Any]], *values: Any) -> tuple[Any, ...]:
        return tuple(function(*values))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing to keep: the inputs are detached."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *values: Any) -> Any:
        return with_out_dims(untracked(function, *mapped_first(values, in_dims[1:])))


def untracked(function: Callable[..., Sequence[Any]], *values: Any) -> tuple[Any, ...]:
    """`function(*values)` as a constant. It may branch on values, even under `vmap`.

    The tensors among `values` broadcast over all but their last two dimensions, and those that
    `function` returns have the whole batch shape.
    """
    detached = [value.detach() if isinstance(value, Tensor) else value for value in values]
    if is_tracked(*detached):
        return _Untracked.apply(function, *detached)
    with torch.no_grad():
        return tuple(function(*detached))


def on_plain_tensor(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    """`untracked` for one tensor of any shape, and one result, which need not be a tensor."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.disable(on_plain_tensor)(function, tensor)
    return untracked(lambda plain: [function(plain)], tensor)[0]


def any_set(flags: Tensor) -> bool:
    """Whether any of `flags` may be true. The answer makes a GPU wait."""
    return on_plain_tensor(lambda plain: plain.is_meta or bool(plain.any()), flags)
