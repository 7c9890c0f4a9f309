"""A model as one file, and the checks that let the kernels trust a loaded one."""

import dataclasses
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchls._storage import StrPath, read_tensors, write_tensors
from torchls.completion._limits import all_finite
from torchls.completion._objective import Objective
from torchls.completion._seen import Seen
from torchls.completion._spread import Spread
from torchls.data._ids import Ids
from torchls.errors import InputError, NonFiniteError, StoredFileError

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization

_KIND = "model"
_VERSION = 1


def write_model(model: "MatrixFactorization", path: StrPath) -> None:
    if model.user_factors.is_meta:
        raise InputError("a model on the meta device has no values to save")
    tensors = dict(model.state_dict())
    if name := _first_non_finite(tensors):
        raise NonFiniteError(f"the model's {name} hold NaN or infinity, so it was not saved")
    tensors |= _prefixed("user_ids", model.user_ids._to_tensors())
    tensors |= _prefixed("item_ids", model.item_ids._to_tensors())
    tensors |= {"seen.offsets": model._seen.offsets, "seen.columns": model._seen.columns}
    if model._spread is not None:
        tensors |= _prefixed("spread", vars(model._spread))
    info = {
        "objective": dataclasses.asdict(model._objective),
        "history": model.history,
        "sparse": model.sparse,
    }
    write_tensors(path, _KIND, _VERSION, tensors, info)


def read_model(path: StrPath, model_type: type["MatrixFactorization"]) -> "MatrixFactorization":
    tensors, info, _ = read_tensors(path, _KIND, _VERSION)
    try:
        return _assemble(model_type, tensors, info)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise StoredFileError(
            f"{path} does not hold a consistent model ({' '.join(cause.split())}); "
            "restore it from a copy or train again"
        ) from error


def _assemble(
    model_type: type["MatrixFactorization"], tensors: dict[str, Tensor], info: dict[str, Any]
) -> "MatrixFactorization":
    state = {name: tensor for name, tensor in tensors.items() if "." not in name}
    dtype = state["user_factors"].dtype
    _require(all(tensor.dtype == dtype for tensor in state.values()), "its dtypes are mixed")
    num_users, rank = state["user_factors"].shape
    num_items = len(state["item_factors"])
    model = model_type(
        num_users,
        num_items,
        rank,
        biases="user_biases" in state,
        sparse=bool(info["sparse"]),
        device="meta",
        dtype=dtype,
    )
    model.load_state_dict(state, assign=True)  # checks the names and shapes
    _require(not _first_non_finite(state), "it holds NaN or infinity")
    mean, scale, low, high = (float(state[name]) for name in ["mean", "scale", "low", "high"])
    _require(scale > 0 and low <= high, "its scale or range is impossible")
    model._initial_scaling = mean, scale, low, high

    model.user_ids = Ids._from_tensors(_group("user_ids", tensors))
    model.item_ids = Ids._from_tensors(_group("item_ids", tensors))
    _require(
        (len(model.user_ids), len(model.item_ids)) == (num_users, num_items),
        "its ids and factors differ in number",
    )
    model._seen = _checked_seen(tensors["seen.offsets"], tensors["seen.columns"], model)
    model._objective = Objective(**info["objective"])
    if spread := _group("spread", tensors):
        model._spread = Spread(**spread)
        model._spread.check(model)
    model.history = [dict(epoch) for epoch in info["history"]]
    return model


def _checked_seen(offsets: Tensor, columns: Tensor, model: "MatrixFactorization") -> Seen:
    _require(
        (offsets.dtype, columns.dtype) == (torch.int64, torch.int32)
        and offsets.shape == (model.num_users + 1,)
        and columns.shape == (int(offsets[-1]),)
        and int(offsets[0]) == 0
        and bool((offsets[1:] >= offsets[:-1]).all()),
        "the offsets of its seen items are out of order",
    )
    if len(columns):
        first, last = columns.aminmax()
        _require(int(first) >= 0 and int(last) < model.num_items, "a seen item does not exist")
    return Seen.counted(offsets, columns, model.num_items)


def _first_non_finite(state: dict[str, Tensor]) -> str | None:
    """Only the range may be infinite."""
    for name, values in state.items():
        if name not in ("low", "high") and not all_finite(values):
            return name
    return None


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def _group(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(f"{prefix}."): tensor
        for name, tensor in tensors.items()
        if name.startswith(f"{prefix}.")
    }
