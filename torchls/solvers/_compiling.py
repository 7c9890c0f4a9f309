"""Makes a function one operator of `torch.library`, which compiled and exported graphs call whole.

So it may branch on values and raise its own errors there, and its products stay exact. Its
backward is a second operator, which runs the function again under autograd.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import DispatchKey
from torch.autograd import forward_ad

from torchls._core.autodiff import full_precision

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARY = torch.library.Library("torchls", "FRAGMENT")
_TAGS = (torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe)  # values may be read


def operator(
    name: str, empty_like: Callable[..., Any], shortcut: Callable[..., Any] | None = None
) -> Callable[[Function], Function]:
    """Registers the decorated function as `torch.ops.torchls.<name>`, for use while compiling.

    Its arguments are annotated and passed by position. It returns new tensors, of which only the
    first is differentiable. `empty_like` takes the same arguments, and gives uninitialized results
    without reading a value or fixing a size. So does a `shortcut`, which is tried first and
    unguarded, and gives the results or None.
    """

    def register(function: Function) -> Function:
        guarded = full_precision(function)

        def exact(*arguments: Any) -> Any:
            quick = shortcut and not torch.compiler.is_dynamo_compiling() and shortcut(*arguments)
            return quick or guarded(*arguments)

        schema = torch.library.infer_schema(function, mutates_args=())
        registered = _register(name, schema, exact, empty_like)
        is_tensor = ["Tensor" in str(each.type) for each in registered._schema.arguments]

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if torch.compiler.is_compiling() and _is_traceable(arguments, is_tensor):
                return registered(*arguments)
            return exact(*arguments)

        return cast(Function, call)

    return register


def is_reverse_only() -> bool:
    """Whether neither forward mode nor a `torch.func` transform is at work."""
    return forward_ad._current_level < 0 and not torch._C._are_functorch_transforms_active()


def _is_traceable(arguments: Sequence[Any], is_tensor: Sequence[bool]) -> bool:
    """Sparse tensors, forward mode and `torch.func` run between two graphs."""
    if not is_reverse_only():
        return False
    return all(
        value is None or (isinstance(value, Tensor) and value.layout == torch.strided)
        for value, wanted in zip(arguments, is_tensor, strict=True)
        if wanted
    )


def _register(
    name: str, schema: str, function: Callable[..., Any], empty_like: Callable[..., Any]
) -> Any:
    def run(*arguments: Any) -> Any:
        results = function(*arguments)
        if isinstance(results, Tensor):
            return results.contiguous()
        return tuple(result.contiguous() for result in results)

    def run_backward(gradient: Tensor, wanted: list[int], *arguments: Any) -> list[Tensor]:
        # The dispatcher has switched autograd off by the time that it calls a kernel.
        with torch._C._SetExcludeDispatchKeyGuard(DispatchKey.AutogradFunctionality, False):
            fresh = [_detached(value, place in wanted) for place, value in enumerate(arguments)]
            return _gradients(function, gradient, wanted, fresh, create_graph=False)

    def empty_gradients(gradient: Tensor, wanted: list[int], *arguments: Any) -> list[Tensor]:
        return [arguments[place].new_empty(arguments[place].shape) for place in wanted]

    parameters = schema[1 : schema.rindex(") ->")]
    backward_schema = f"(Tensor gradient, int[] wanted, {parameters}) -> Tensor[]"
    forward = _define(name, schema, run, empty_like)
    backward = _define(f"{name}_backward", backward_schema, run_backward, empty_gradients)

    def with_autograd(*arguments: Any) -> Any:
        """Unless it is being traced, the function's own derivatives serve, in every mode."""
        is_traced = torch._C._len_torch_dispatch_stack() or any(
            isinstance(value, Tensor) and type(value) not in (Tensor, torch.nn.Parameter)
            for value in arguments
        )
        if is_traced and is_reverse_only():
            return _Traced.apply((forward, backward, function), *arguments)
        return run(*arguments)

    _LIBRARY.impl(name, with_autograd, "Autograd")
    _LIBRARY.impl(name, run, "FuncTorchDynamicLayerFrontMode")
    return forward


def _define(name: str, schema: str, run: Callable[..., Any], empty_like: Callable[..., Any]) -> Any:
    _LIBRARY.define(name + schema, tags=_TAGS)
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchls::{name}", empty_like, lib=_LIBRARY)
    return getattr(torch.ops.torchls, name).default


def _detached(value: Any, requires_grad: bool = False) -> Any:
    return value.detach().requires_grad_(requires_grad) if isinstance(value, Tensor) else value


@full_precision
def _gradients(
    function: Callable[..., Any],
    gradient: Tensor,
    wanted: list[int],
    arguments: list[Any],
    create_graph: bool,
) -> list[Tensor]:
    with torch.enable_grad():
        # A view for each, since one tensor may be given twice.
        inputs = {place: arguments[place].view_as(arguments[place]) for place in wanted}
        results = function(*(inputs.get(place, value) for place, value in enumerate(arguments)))
        result = results if isinstance(results, Tensor) else results[0]
        if not result.requires_grad:
            return [value.new_zeros(value.shape) for value in inputs.values()]
    found = torch.autograd.grad(
        result, list(inputs.values()), gradient, create_graph=create_graph, materialize_grads=True
    )
    return [each.contiguous() for each in found]


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, calls: tuple[Any, Any, Any], *arguments: Any) -> Any:
        forward, ctx.backward_operator, ctx.function = calls
        ctx.settings = [None if isinstance(value, Tensor) else value for value in arguments]
        ctx.save_for_backward(*(each if isinstance(each, Tensor) else None for each in arguments))
        with torch._C._AutoDispatchBelowAutograd():
            return forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Any, ...]:
        pairs = zip(ctx.saved_tensors, ctx.settings, strict=True)
        arguments = [setting if tensor is None else tensor for tensor, setting in pairs]
        wanted = [place for place, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        if torch.is_grad_enabled():
            found = _gradients(ctx.function, gradients[0], wanted, arguments, create_graph=True)
        else:
            found = ctx.backward_operator(gradients[0], wanted, *map(_detached, arguments))
        return None, *map(dict(zip(wanted, found, strict=True)).get, range(len(arguments)))
