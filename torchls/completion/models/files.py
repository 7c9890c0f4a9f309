"""A model as one file or as a state dict, and the checks that let the kernels trust a loaded one.

Both hold the parameters and buffers, the ids and interactions as further tensors, and settings as
JSON. docs/stored-files.md lists them.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.storage import StrPath, prefixed, read_tensors, take_prefixed, write_tensors
from torchls._core.tensors import all_finite
from torchls.completion.models import released
from torchls.completion.models.component import require
from torchls.completion.models.history import History
from torchls.data import Ids
from torchls.data.internal import blocks, ids_from_tensors, ids_to_tensors, warn
from torchls.errors import InputError, NonFiniteError, StoredFileError

_KIND = "model"
_VERSION = 3
_MAY_BE_INFINITE = ("low", "high")
_SETTINGS = "settings/json"

Tensors = dict[str, Tensor]

# What building a model from inconsistent tensors or settings can raise.
INCONSISTENCIES = AttributeError, LookupError, RuntimeError, TypeError, ValueError, StoredFileError


class Data(NamedTuple):
    """What a model holds of its training data."""

    user_ids: Ids
    item_ids: Ids
    interactions: History

    def tensors(self) -> Tensors:
        tensors = prefixed("user_ids", ids_to_tensors(self.user_ids))
        tensors |= prefixed("item_ids", ids_to_tensors(self.item_ids))
        return tensors | prefixed("interactions", self.interactions.tensors())

    @classmethod
    def taken_from(cls, tensors: Tensors) -> "Data":
        users, items = (ids_from_tensors(take_prefixed(name, tensors)) for name in cls._fields[:2])
        own = take_prefixed("interactions", tensors)
        return cls(users, items, History.from_tensors(len(users), len(items), own))


@contextmanager
def checking_before_saving(tables: Tensors) -> Iterator[None]:
    """The block rebuilds the model as `load` would. Its failure is blamed on the model."""
    if name := _first_non_finite(tables):
        raise NonFiniteError(f"the model's {name} hold NaN or infinity, so it was not saved")
    try:
        yield
    except INCONSISTENCIES as error:
        raise InputError(
            f"load could not open this model ({_cause(error)}), so it was not saved; remove the "
            "parametrizations and the tensors that you added, or torch.save its state_dict"
        ) from error


def write_model(path: StrPath, data: Data, tables: Tensors, info: dict[str, Any]) -> None:
    tensors = {
        name: _compact(tensor) if tensor.is_floating_point() else tensor
        for name, tensor in data.tensors().items()
    }
    write_tensors(path, _KIND, _VERSION, tables | tensors, info)


@contextmanager
def reading_model(path: StrPath) -> Iterator[tuple[Data, Tensors, dict[str, Any]]]:
    """Yields the data, the tables and the JSON. A failure in the block is blamed on the file."""
    tensors, info, version = read_tensors(path, _KIND, _VERSION)
    try:
        if version < 3:
            tensors, info = released.upgrade_file(tensors, info, version)
        data = Data.taken_from(tensors)
        require(not _first_non_finite(tensors), "it holds NaN or infinity")
        yield data, tensors, info
    except INCONSISTENCIES as error:
        raise StoredFileError(
            f"{path} does not hold a consistent model ({_cause(error)}); "
            "restore it from a copy or train again"
        ) from error


def extra_state(data: Data, settings: dict[str, Any], buffers: Tensors) -> Tensors:
    """What a state dict holds beside the parameters and the components' `buffers`.

    These are copies, since code that averages models writes into a state dict's tensors. Their keys
    have slashes, since torch takes a dot for a submodule.
    """
    tensors = {
        name.replace(".", "/"): tensor.clone(memory_format=torch.contiguous_format)
        for name, tensor in data.tensors().items()
    }
    header = settings | {"version": _VERSION, "tensors": _kinds(tensors, buffers)}
    text = json.dumps(header, sort_keys=True).encode()
    return tensors | {_SETTINGS: torch.from_numpy(np.frombuffer(text, np.uint8).copy())}


def read_extra_state(extras: Tensors, tables: Tensors) -> tuple[Data, dict[str, Any]] | None:
    """Undoes `extra_state`. None, with a warning, if part was dropped or treated as weights."""
    settings: Any = None
    with suppress(KeyError, NotImplementedError, TypeError, ValueError):
        settings = json.loads(extras[_SETTINGS].numpy(force=True).tobytes())
    if isinstance(settings, dict) and settings["tensors"].items() <= _kinds(extras, tables).items():
        require(settings["version"] <= _VERSION, "its format is newer; upgrade torchls")
        copies = {key.replace("/", "."): each.to("cpu", copy=True) for key, each in extras.items()}
        return Data.taken_from(copies), settings
    warn(
        "the ids, interactions or submodules of this state dict are incomplete, or were cast or "
        "averaged, so the model keeps its own and takes only the factors"
    )
    return None


def _kinds(extras: Tensors, tables: Tensors) -> dict[str, str]:
    """Each tensor's dtype, except that a table of floats may have any."""
    kinds = {key: "float" if t.is_floating_point() else str(t.dtype) for key, t in tables.items()}
    return kinds | {key: str(tensor.dtype) for key, tensor in extras.items()}


def _cause(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())


def _first_non_finite(tensors: Tensors) -> str | None:
    bounded = (name for name in tensors if name not in _MAY_BE_INFINITE)
    return next((name for name in bounded if not all_finite(tensors[name])), None)


def _compact(column: Tensor) -> Tensor:
    """One number if all are equal, as for clicks; 16 bits each if that is exact, as for stars."""
    parts = [column[block] for block in blocks(len(column))]
    if all((part == column[0]).all() for part in parts):
        return column[:1].clone()
    if column.dtype == torch.float32 and all(torch.equal(part.half(), part) for part in parts):
        return column.half()
    return column
