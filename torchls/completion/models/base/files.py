"""A model as one file, and the checks that let the kernels trust a loaded one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from torchls._core.storage import StrPath, prefixed, read_tensors, take_prefixed, write_tensors
from torchls._core.tensors import all_finite
from torchls.completion.models.base.seen import Seen
from torchls.data import Ids
from torchls.errors import NonFiniteError, StoredFileError

_KIND = "model"
_VERSION = 2
_MAY_BE_INFINITE = ("low", "high")


class Shared(NamedTuple):
    """What the file of every kind of model holds."""

    kind: str
    user_ids: Ids
    item_ids: Ids
    seen: Seen
    history: list[dict[str, float]]
    recipe: dict[str, Any] | None


def write_model(
    path: StrPath, shared: Shared, tensors: dict[str, Tensor], info: dict[str, Any]
) -> None:
    if name := _first_non_finite(tensors):
        raise NonFiniteError(f"the model's {name} hold NaN or infinity, so it was not saved")
    tensors = tensors | prefixed("user_ids", shared.user_ids._to_tensors())
    tensors |= prefixed("item_ids", shared.item_ids._to_tensors())
    tensors |= prefixed("seen", shared.seen.stored())
    info = info | {"model": shared.kind, "history": shared.history, "recipe": shared.recipe}
    write_tensors(path, _KIND, _VERSION, tensors, info)


@contextmanager
def reading_model(path: StrPath) -> Iterator[tuple[Shared, dict[str, Tensor], dict[str, Any]]]:
    """Yields what `write_model` was given. A failure in the block is blamed on the file."""
    tensors, info, version = read_tensors(path, _KIND, _VERSION)
    try:
        kind = "factorization" if version == 1 else info.pop("model")
        users = Ids._from_tensors(take_prefixed("user_ids", tensors))
        items = Ids._from_tensors(take_prefixed("item_ids", tensors))
        seen = Seen.restored(len(users), len(items), take_prefixed("seen", tensors))
        history = [dict(epoch) for epoch in info.pop("history")]
        require(not _first_non_finite(tensors), "it holds NaN or infinity")
        recipe = info.pop("recipe", None)
        yield Shared(kind, users, items, seen, history, recipe), tensors, info
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise StoredFileError(
            f"{path} does not hold a consistent model ({' '.join(cause.split())}); "
            "restore it from a copy or train again"
        ) from error


def require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _first_non_finite(tensors: dict[str, Tensor]) -> str | None:
    bounded = (name for name in tensors if name not in _MAY_BE_INFINITE)
    return next((name for name in bounded if not all_finite(tensors[name])), None)
