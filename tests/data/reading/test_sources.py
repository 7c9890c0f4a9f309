"""Compression, archives, folders, standard input and named data sets."""

import bz2
import gzip
import hashlib
import io
import lzma
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from tests.data.files import CLEAN, ROWS, read, rows, write
from torchls.data import read_ratings, read_titles
from torchls.data._reading import datasets
from torchls.errors import DataError


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a/b.csv": data})]
MOVIELENS = zipped(
    {"ml/README": "", "ml/u.data": CLEAN, "ml/u.item": "10|Up|", "ml/u1.test": "7,8"}
)


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
def test_packed_files_and_standard_input(tmp_path, monkeypatch, pack):
    content = pack(CLEAN.encode("utf-16"))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert rows(read(tmp_path, content)) == rows(read_ratings("-")) == ROWS


@pytest.mark.parametrize("pack", PACKERS)
def test_a_truncated_archive_is_refused(tmp_path, pack):
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path, pack(CLEAN.encode() * 20)[:-12], bad_lines="skip")


def test_a_member_is_chosen_by_its_usual_name_or_by_path(tmp_path):
    assert rows(read(tmp_path, MOVIELENS)) == ROWS
    assert rows(read_ratings(tmp_path / "data/ml/u1.test")) == [(7, 8, 1)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "a.csv, b.csv; name the one"),
        (zipped({}), "no file"),
        (zipped({"xl/workbook.xml": ""}), "save its sheet as CSV"),
        (bytes(257) + b"ustar\0", "unpack"),
        (b"\x89PNG\r\n" + bytes(100), "not text"),
    ],
    ids=range(5),
)
def test_what_cannot_be_read_says_why(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def test_several_files_share_their_ids(tmp_path):
    paths = [write(tmp_path / "r2.csv", "7,1,4\n"), write(tmp_path / "r10.csv", "07\t1\t3\n")]
    for source in (paths, tmp_path / "r*.csv"):
        assert rows(read_ratings(source)) == [("7", 1, 4), ("07", 1, 3)]
    with pytest.raises(DataError, match="only some files"):
        read_ratings([paths[0], write(tmp_path / "pairs", "1,2\n")])
    with pytest.raises(FileNotFoundError):
        read_ratings(tmp_path / "absent.csv")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The archive of movielens-100k on a loopback server. The cache is beside its folder."""
    (tmp_path / "site").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setenv("TORCHLS_MOVIELENS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("TORCHLS_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(datasets, "_PAUSES", (0, 0))
        checksum = hashlib.md5(MOVIELENS).hexdigest()
        monkeypatch.setitem(datasets._CHECKSUMS, "movielens-100k", checksum)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield write(tmp_path / "site/ml-100k.zip", MOVIELENS)
        server.shutdown()


def test_a_data_set_is_downloaded_once(served):
    assert rows(read_ratings("movielens-100k")) == ROWS
    served.unlink()
    assert read_titles("movielens-100k") == {10: "Up"}


def test_a_damaged_cache_is_replaced(served, tmp_path):
    read_ratings("movielens-100k")
    write(tmp_path / "cache/ml-100k.zip", MOVIELENS[:-1])
    assert rows(read_ratings("movielens-100k")) == ROWS


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("100k", "checksum"),
        ("1m", "cannot download.*404.*TORCHLS_MOVIELENS_URL"),
        ("5m", "there are movielens-100k"),
    ],
)
def test_a_failed_download_leaves_nothing(served, tmp_path, name, message):
    write(served, MOVIELENS[:-1])
    with pytest.raises(DataError, match=message):
        read_ratings(f"movielens-{name}")
    assert not list(tmp_path.glob("cache/*"))


def test_a_download_is_tried_again(served, monkeypatch):
    serve = SimpleHTTPRequestHandler.do_GET
    answers = [lambda handler: handler.send_error(503), lambda handler: None, serve]
    monkeypatch.setattr(SimpleHTTPRequestHandler, "do_GET", lambda self: answers.pop(0)(self))
    assert rows(read_ratings("movielens-100k")) == ROWS and not answers
