"""Named data sets, downloaded once into a cache."""

import hashlib
import http.client
import os
import time
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from torchls._core.storage import atomic_write, check_writable
from torchls.errors import DataError

_GROUPLENS = "https://files.grouplens.org/datasets/movielens"
# The MD5 sums that GroupLens publishes beside each archive.
_CHECKSUMS = {
    "movielens-100k": "0e33842e24a9c977be4e0107933c0723",
    "movielens-1m": "c4d9eecfca2ab87c1945afe126590906",
    "movielens-10m": "ce571fd55effeba0271552578f2648bd",
    "movielens-20m": "cd245b17a1ae2cc31bb14903e1204af3",
    "movielens-25m": "6b51fb2759a8657d3bfcbfc42b592ada",
    "movielens-32m": "d472be332d4daa821edc399621853b57",
}
_TIMEOUT_SECONDS = 30
_PAUSES = (0.5, 2.0, 4.0)  # seconds before each further attempt
_MAX_BYTES = 1 << 30  # four times the largest archive


def is_name(path: str) -> bool:
    size = path.lower().removeprefix("movielens-")
    return size != path.lower() and size.isalnum()


def fetch(name: str) -> Path:
    """The archive in the cache. It is downloaded if it is not there, or is damaged."""
    if (checksum := _CHECKSUMS.get(name := name.lower())) is None:
        raise DataError(f"{name} is no file and no data set; there are {', '.join(_CHECKSUMS)}")
    archive = _cache() / f"ml-{name.removeprefix('movielens-')}.zip"
    if archive.is_file() and _md5(archive) == checksum:
        return archive
    url = f"{(os.environ.get('TORCHLS_MOVIELENS_URL') or _GROUPLENS).rstrip('/')}/{archive.name}"
    archive.parent.mkdir(parents=True, exist_ok=True)
    check_writable(archive)
    pauses = list(_PAUSES)
    while True:
        try:
            with atomic_write(archive) as temporary:
                _download(url, temporary, name)
                if (found := _md5(temporary)) != checksum:
                    raise OSError(f"it arrived with checksum {found} instead of {checksum}")
            return archive
        except (OSError, ValueError, http.client.HTTPException) as error:
            if not (pauses and _may_pass(error)):
                raise DataError(
                    f"cannot download {url} ({error}); try again later, set TORCHLS_MOVIELENS_URL "
                    f"to a mirror, or put that file in {archive.parent}"
                ) from None
        time.sleep(pauses.pop(0))


def _may_pass(error: Exception) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code in (408, 429) or error.code >= 500
    return not isinstance(error, ValueError)


def _cache() -> Path:
    general = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.environ.get("TORCHLS_CACHE") or Path(general, "torchls")).expanduser()


def _download(url: str, path: Path, name: str) -> None:
    with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response, path.open("wb") as file:
        size = int(response.headers.get("Content-Length", 0)) or None
        with tqdm(desc=name, total=size, unit="B", unit_scale=True, disable=None) as progress:
            while piece := response.read(1 << 16):
                progress.update(file.write(piece))
                if file.tell() > _MAX_BYTES:
                    raise ValueError(f"it is larger than {_MAX_BYTES:,} bytes")


def _md5(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
