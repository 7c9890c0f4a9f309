import errno
import os
import stat

import pytest
import safetensors.torch
import torch

from tests.disk import disk_full_after
from torchls._core.storage import atomic_write, check_writable, read_tensors, write_tensors
from torchls.errors import StoredFileError


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "stored"
    write_tensors(path, "model", 1, {"a": torch.arange(4.0)}, {"note": "x"})
    return path


def test_any_tensors_come_back(tmp_path):
    matrix = torch.arange(12.0).view(3, 4)
    tensors = {
        "matrix": matrix,
        "shared": matrix[1],
        "strided": matrix.T,
        "one strided": matrix[:1, 2],
        "scalar": torch.tensor(2.5, dtype=torch.bfloat16),
        "empty": torch.zeros(0, 3, dtype=torch.int32),
        "parameter": torch.nn.Parameter(torch.ones(2)),
    }
    write_tensors(tmp_path / "file", "model", 2, tensors, {"pair": (1, 0.1), "text": "é"})
    read, info, version = read_tensors(tmp_path / "file", "model", 3)
    torch.testing.assert_close(read, tensors, rtol=0, atol=0)
    assert (info, version) == ({"pair": [1, 0.1], "text": "é"}, 2)


def test_read_tensors_do_not_depend_on_the_file(stored):
    tensors, _, _ = read_tensors(stored, "model", 1)
    stored.write_bytes(bytes(stored.stat().st_size))
    assert tensors["a"].tolist() == [0, 1, 2, 3]


def test_every_truncation_and_every_changed_byte_is_refused(stored):
    whole = stored.read_bytes()
    for position in range(len(whole)):
        changed = bytearray(whole)
        changed[position] ^= 1
        for content in [whole[:position], changed]:
            stored.write_bytes(content)
            with pytest.raises(StoredFileError):
                read_tensors(stored, "model", 1)


@pytest.mark.parametrize(
    ("kind", "newest", "message"), [("checkpoint", 1, "is a model file"), ("model", 0, "upgrade")]
)
def test_other_kinds_and_newer_formats_are_refused(stored, kind, newest, message):
    with pytest.raises(StoredFileError, match=message):
        read_tensors(stored, kind, newest)


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_foreign_files_are_refused(tmp_path, save):
    save({"a": torch.ones(2)}, tmp_path / "foreign")
    with pytest.raises(StoredFileError, match="not a torchls model"):
        read_tensors(tmp_path / "foreign", "model", 1)


def test_a_full_disk_leaves_the_old_file_and_no_litter(stored):
    before = stored.read_bytes()
    with disk_full_after(1000), pytest.raises(OSError) as caught:
        write_tensors(stored, "model", 1, {"a": torch.zeros(10_000)}, {})
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(stored))
    assert stored.read_bytes() == before
    assert os.listdir(stored.parent) == ["stored"]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "file") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == []


def test_permissions_are_ordinary_and_kept(stored):
    ordinary = stored.with_name("ordinary")
    ordinary.touch()
    assert stored.stat().st_mode == ordinary.stat().st_mode
    stored.chmod(0o640)
    write_tensors(stored, "model", 1, {}, {})
    assert stat.S_IMODE(stored.stat().st_mode) == 0o640


def test_the_copy_of_a_private_file_is_private_from_the_start(stored):
    stored.chmod(0o600)
    with atomic_write(stored) as temporary:
        assert temporary.stat().st_mode & 0o777 == 0o600


def test_a_link_is_written_through(stored):
    link = stored.with_name("link")
    link.symlink_to(stored)
    write_tensors(link, "model", 1, {}, {"note": "new"})
    assert link.is_symlink()
    assert read_tensors(stored, "model", 1)[1] == {"note": "new"}


@pytest.mark.parametrize("name", ["absent/file", ".", "pipe"])
def test_unwritable_paths_are_named(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError) as caught:
        check_writable(tmp_path / name)
    assert caught.value.filename == str(tmp_path / name)
    assert os.listdir(tmp_path) == ["pipe"]


def test_a_file_replaced_while_it_is_read_is_read_again(tmp_path, monkeypatch):
    path, opener = tmp_path / "file", safetensors.safe_open
    write_tensors(path, "model", 1, {"x": torch.zeros(3)}, {})

    def caught_between_two_opens(*arguments, **options):
        monkeypatch.setattr(safetensors, "safe_open", opener)
        write_tensors(path, "model", 1, {"x": torch.ones(5)}, {})
        raise RuntimeError("the header and the data are of different files")

    monkeypatch.setattr(safetensors, "safe_open", caught_between_two_opens)
    assert read_tensors(path, "model", 1)[0]["x"].tolist() == [1] * 5
