"""A fit's state in one file, which only the same fit can resume from."""

import json
import os
from typing import Any

from torch import Tensor

from torchls._core.storage import StrPath, read_tensors, write_tensors
from torchls.completion.training.processes import Processes
from torchls.errors import StoredFileError

_KIND = "checkpoint"
_VERSION = 1
_REMEDY = "use the same ratings and settings, or another checkpoint path"

History = list[dict[str, float]]


def write_checkpoint(
    path: StrPath, identity: dict[str, Any], state: dict[str, Tensor], history: History
) -> None:
    write_tensors(path, _KIND, _VERSION, state, {"identity": identity, "history": history})


def restore_checkpoint(
    path: StrPath, identity: dict[str, Any], state: dict[str, Tensor], processes: Processes
) -> History:
    """Overwrite `state` with the stored one and return its history. No file is a fresh start.

    Machines need not share the path, and a restart may number them differently. So each process
    looks for the file, and all take the one that has come furthest.
    """
    history, failure = [], None
    try:
        history = _restore(path, identity, state)
    except (StoredFileError, OSError) as error:
        failure = error
    epochs = processes.gather(-1 if failure else len(history))
    if -1 in epochs:
        source = epochs.index(-1)
        message = processes.share_text(str(failure), source)
        raise failure or StoredFileError(f"in process {source}, {message}")
    if not processes.agree(str(history)):
        source = epochs.index(max(epochs))
        for tensor in state.values():
            processes.share(tensor, source)
        history = json.loads(processes.share_text(json.dumps(history), source))
    return history


def _restore(path: StrPath, identity: dict[str, Any], state: dict[str, Tensor]) -> History:
    if not os.path.exists(path):
        return []
    stored, info, _ = read_tensors(path, _KIND, _VERSION)
    match info:
        case {"identity": dict(stored_identity), "history": list(history)}:
            _require_same_fit(path, stored_identity, json.loads(json.dumps(identity)))
        case _:
            raise StoredFileError(f"{path} lacks its settings or history; start afresh without it")
    if _layout(stored) != _layout(state):
        raise StoredFileError(f"{path} holds other tensors than this fit has; {_REMEDY}")
    for name, tensor in state.items():
        tensor.copy_(stored[name])
    return history


def _require_same_fit(path: StrPath, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    # Settings that a later version adds are absent from older files, and do not count.
    differing = [name for name in stored if stored[name] != wanted.get(name)]
    if "method" in differing:
        differing = ["method"]
    if differing:
        differences = "; ".join(
            f"{name} is {stored[name]} there and {wanted.get(name)} here" for name in differing
        )
        raise StoredFileError(f"{path} is the checkpoint of another fit ({differences}); {_REMEDY}")


def _layout(tensors: dict[str, Tensor]) -> dict[str, tuple[object, object]]:
    return {name: (tensor.shape, tensor.dtype) for name, tensor in tensors.items()}
