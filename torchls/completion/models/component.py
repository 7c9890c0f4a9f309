"""The submodules of a model."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from torchls._core.growing import appended


class Component(nn.Module):
    """Buffers, and `settings` that JSON can hold. `type(self)(**buffers, **settings)` rebuilds it.

    The names of its class, buffers and settings are stored in model files: never rename one.
    """

    types: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.types[cls.__name__] = cls

    def __init__(self, buffers: dict[str, Any], **settings: Any) -> None:
        super().__init__()
        self.settings = settings
        for name, tensor in buffers.items():
            self.register_buffer(name, None if tensor is None else tensor.contiguous())

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        """Raise ValueError unless what was loaded is consistent with a model of these sizes."""
        raise NotImplementedError

    def check_among(self, components: Mapping[str, "Component"]) -> None:
        """Likewise, for one that depends on the model's other components."""

    def grow(self, num_users: int, num_items: int) -> None:
        """Make room for new ids, by replacing buffers."""

    def __getstate__(self) -> dict[str, Any]:
        return own_state(self)

    def _require_floats(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            tensor = getattr(self, name)
            fits = tensor is None or (tensor.shape == shape and tensor.is_floating_point())
            require(fits, f"its {name} do not fit its users and items")


def own_state(module: nn.Module) -> dict[str, Any]:
    """Its attributes, for a copy whose tensors can be replaced without touching the original."""
    state = nn.Module.__getstate__(module)
    return state | {name: state[name].copy() for name in ("_parameters", "_buffers")}


def require(condition: bool | Tensor, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def lengthened(table: Tensor, length: int, fill: Tensor | float = 0) -> Tensor:
    """With rows of `fill` added, at the amortized cost of those rows alone."""
    return appended(table, table.new_zeros(length - len(table), *table.shape[1:]).add_(fill))
