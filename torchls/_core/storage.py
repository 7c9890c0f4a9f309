"""Files that are whole or absent: atomic writes, and checksummed tensors without pickle."""

import errno
import json
import os
import re
import secrets
import stat
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchls.errors import StoredFileError

StrPath = str | os.PathLike[str]

_METADATA_KEY = "torchls"


def check_writable(path: StrPath) -> None:
    """Raise now the OSError that `atomic_write(path)` would raise after the work is done."""
    with _errors_naming(path):
        _create_beside(_destination(path)).unlink()


@contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds and is removed if not.

    A symbolic link is written through. A replaced file keeps its permissions, and a new one gets
    the umask's.
    """
    with _errors_naming(path):
        destination = _destination(path)
        temporary = _create_beside(destination)
    try:
        mode = stat.S_IMODE((destination if destination.exists() else temporary).stat().st_mode)
        yield temporary
        with _errors_naming(path):
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            with suppress(OSError):  # some file systems have no permissions
                temporary.chmod(mode)  # safetensors swaps in a private file of its own
            temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(destination.parent)


def write_tensors(
    path: StrPath, kind: str, version: int, tensors: Mapping[str, Tensor], info: dict[str, Any]
) -> None:
    """Write one safetensors file atomically. Contiguous CPU tensors are not copied."""
    tensors = _ready_to_write(tensors)
    header = {"kind": kind, "version": version, "info": json.loads(json.dumps(info))}
    metadata = {_METADATA_KEY: json.dumps(header | {"checksum": _checksum(header, tensors)})}
    with atomic_write(path) as temporary, _errors_naming(path):
        try:
            safetensors.torch.save_file(tensors, temporary, metadata)
        except safetensors.SafetensorError as error:
            raise _as_os_error(error) from None


def read_tensors(
    path: StrPath, kind: str, newest_version: int
) -> tuple[dict[str, Tensor], dict[str, Any], int]:
    """The tensors, info and version that `write_tensors` stored, after checking the checksum."""
    while True:
        with open(path, "rb") as held:  # Python's error for a missing file is the clearer one
            try:
                return _read_checked(path, kind, newest_version)
            except StoredFileError:
                # safetensors opens the path twice, and a writer may replace the file in between.
                if os.path.samestat(os.fstat(held.fileno()), os.stat(path)):
                    raise


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def take_prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Undoes `prefixed`, and removes those tensors from the dict."""
    names = [name for name in tensors if name.startswith(f"{prefix}.")]
    return {name.removeprefix(f"{prefix}."): tensors.pop(name) for name in names}


def _read_checked(
    path: StrPath, kind: str, newest_version: int
) -> tuple[dict[str, Tensor], dict[str, Any], int]:
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as file:
            header = _parse_header(path, file.metadata(), kind, newest_version)
            names = file.keys()
            # Copies, because a mapped tensor would change or fault along with its file.
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise StoredFileError(
            f"{path} is not a torchls {kind} file, or is truncated or damaged ({error}); "
            "check the path, or restore the file from a copy"
        ) from None
    if header.pop("checksum") != _checksum(header, tensors):
        raise StoredFileError(
            f"{path} was altered or damaged after it was written (its checksum differs); "
            "restore it from a copy or make it again"
        )
    return tensors, header["info"], header["version"]


def _destination(path: StrPath) -> Path:
    destination = Path(os.path.realpath(path))
    if destination.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if destination.exists() and not destination.is_file():  # renaming would replace /dev/null
        raise OSError(errno.EINVAL, "Not a regular file")
    return destination


def _create_beside(destination: Path) -> Path:
    temporary = destination.with_name(f".{destination.name[:48]}.{secrets.token_hex(4)}.tmp")
    # Until it has the permissions of the file that it replaces, only its owner may open it.
    temporary.touch(0o600 if destination.exists() else 0o666, exist_ok=False)
    return temporary


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the system lets a folder be synced."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _errors_naming(path: StrPath) -> Iterator[None]:
    """Have an OSError name the user's path instead of the temporary one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def _as_os_error(error: Exception) -> OSError:
    """safetensors reports a full disk only in the text of its own error."""
    if found := re.search(r"(?:os error|code:) (\d+)", str(error)):
        return OSError(int(found[1]), os.strerror(int(found[1])))
    return OSError(errno.EIO, str(error))


def _ready_to_write(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """safetensors takes contiguous CPU tensors that share no memory."""
    ready, storages = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().contiguous()
        if tensor.untyped_storage().data_ptr() in storages:
            tensor = tensor.clone()
        storages.add(tensor.untyped_storage().data_ptr())
        ready[name] = tensor
    return ready


def _checksum(header: dict[str, Any], tensors: Mapping[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        checksum = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), checksum)
        if tensor.numel():
            flat = tensor.as_strided([tensor.numel()], [1])
            checksum = zlib.crc32(flat.view(torch.uint8).numpy().data, checksum)
    return checksum


def _parse_header(
    path: StrPath, metadata: dict[str, str] | None, kind: str, newest_version: int
) -> dict[str, Any]:
    try:
        header = json.loads((metadata or {})[_METADATA_KEY])
    except (KeyError, ValueError):
        header = None
    match header:
        case {"kind": str(found)} if found != kind:
            raise StoredFileError(f"{path} is a {found} file, where a {kind} file is needed")
        case {"version": int(version)} if version > newest_version:
            raise StoredFileError(
                f"{path} has {kind} format {version}, newer than format {newest_version} that "
                "this torchls reads; upgrade torchls"
            )
        case {"kind": str(), "version": int(), "info": dict(), "checksum": int()}:
            return header
    raise StoredFileError(
        f"{path} is not a torchls {kind} file, or its header is damaged; check the path"
    )
