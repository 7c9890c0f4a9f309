"""A fit's state in one file, which only the same fit can resume from."""

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from torchls._core.storage import StrPath, read_tensors, write_tensors
from torchls.completion.training.processes import Processes
from torchls.errors import StoredFileError

_KIND = "checkpoint"
_VERSION = 2
_NOT_IN_FORMAT_1 = ("rotation", "best.rotation")  # they keep their starting values
_REMEDY = "use the same ratings and settings, or another checkpoint path"

_SEARCH = "Auto's search"

History = list[dict[str, float]]
Found = TypeVar("Found")


def write_checkpoint(
    path: StrPath, identity: dict[str, Any], state: dict[str, Tensor], history: History
) -> None:
    write_tensors(path, _KIND, _VERSION, state, {"identity": identity, "history": history})


def restore_checkpoint(
    path: StrPath, identity: dict[str, Any], state: dict[str, Tensor], processes: Processes
) -> History:
    """Overwrite `state` with the stored one and return its history. No file is a fresh start."""
    history, source = _furthest(lambda: _restore(path, identity, state), len, processes)
    if source is not None:
        for tensor in state.values():
            processes.share(tensor, source)
    return history


class SearchLog:
    """What a search has found so far. The fit that follows takes the file over, and keeps this."""

    def __init__(self, path: StrPath | None, identity: dict[str, Any], processes: Processes):
        self._path, self._identity = path if processes.leads else None, identity
        self.entries: dict[str, Any] = {}
        if path is not None:
            self.entries, _ = _furthest(
                lambda: self._read(path), lambda entries: len(str(entries)), processes
            )

    def as_identity(self) -> dict[str, Any]:
        return {_SEARCH: {"identity": self._identity, "entries": self.entries}}

    def save(self) -> None:
        if self._path is not None:
            write_checkpoint(self._path, self.as_identity(), {}, [])

    def _read(self, path: StrPath) -> dict[str, Any]:
        if not os.path.exists(path):
            return {}
        _, identity, _ = _read(path)
        search = identity.get(_SEARCH, {"identity": identity})
        _require_same_fit(path, search["identity"], self._identity)
        return search["entries"]


def _furthest(
    read: Callable[[], Found], progress: Callable[[Found], int], processes: Processes
) -> tuple[Found, int | None]:
    """What the process that has come furthest reads, and its number if the processes differ.

    Machines need not share the path, and a restart may number them differently, so each looks.
    """
    failure = None
    try:
        found = read()
    except (StoredFileError, OSError) as error:
        failure = error
    steps = processes.gather(-1 if failure else progress(found))
    if -1 in steps:
        source = steps.index(-1)
        message = processes.share_text(str(failure), source)
        raise failure or StoredFileError(f"in process {source}, {message}")
    if processes.agree(str(found)):
        return found, None
    source = steps.index(max(steps))
    return json.loads(processes.share_text(json.dumps(found), source)), source


def _read(path: StrPath) -> tuple[dict[str, Tensor], dict[str, Any], History]:
    stored, info, _ = read_tensors(path, _KIND, _VERSION)
    match info:
        case {"identity": dict(identity), "history": list(history)}:
            return stored, identity, history
    raise StoredFileError(f"{path} lacks its settings or history; start afresh without it")


def _restore(path: StrPath, identity: dict[str, Any], state: dict[str, Tensor]) -> History:
    if not os.path.exists(path):
        return []
    stored, stored_identity, history = _read(path)
    if _SEARCH in identity and _SEARCH in stored_identity and not history:
        return []  # only the search has run, and it has checked the file
    _require_same_fit(path, stored_identity, json.loads(json.dumps(identity)))
    stored = {name: state[name] for name in _NOT_IN_FORMAT_1 if name in state} | stored
    if _layout(stored) != _layout(state):
        raise StoredFileError(f"{path} holds other tensors than this fit has; {_REMEDY}")
    for name, tensor in state.items():
        tensor.copy_(stored[name])
    return history


def _require_same_fit(path: StrPath, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if _SEARCH in stored and _SEARCH not in wanted:
        stored = stored[_SEARCH]["identity"]
    # Settings that a later version adds are absent from older files, where they were off.
    stored = stored | {name: None for name in wanted if name not in stored and wanted[name]}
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
