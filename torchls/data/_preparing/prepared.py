"""Ratings that stay on disk, in their own order and grouped by user and by item."""

from collections.abc import Callable
from functools import cached_property
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls._core.storage import StrPath
from torchls.data._ids import Ids
from torchls.data._preparing.array_file import ArrayFile, StoredArray
from torchls.data._ratings import COLUMNS, MARKS, Ratings
from torchls.data._report import Report
from torchls.data._summary import Summary
from torchls.data._training_view import TrainingView


class PreparedRatings(Ratings):
    """Ratings in a file that `prepare` wrote. They split and train just as their source does."""

    def __init__(self, path: StrPath) -> None:
        self.__setstate__(ArrayFile(path))

    def __getstate__(self) -> ArrayFile:
        return self._file

    def __setstate__(self, file: ArrayFile) -> None:
        self._file = file
        self._maps: dict[str, Tensor] = {}
        vars(self).update({name: file.info.get(name.lstrip("_"), False) for name in MARKS})
        self._report = Report("prepared", time_problem=file.info["time_problem"])

    def __len__(self) -> int:
        return self._file.places["values"]["length"]

    @property
    def num_users(self) -> int:
        return self._file.places["by_user.offsets"]["length"] - 1

    @property
    def num_items(self) -> int:
        return self._file.places["by_item.offsets"]["length"] - 1

    @cached_property
    def user_ids(self) -> Ids:  # type: ignore[override]
        return self._read_ids("user")

    @cached_property
    def item_ids(self) -> Ids:  # type: ignore[override]
        return self._read_ids("item")

    def _grouped(self, side: Side) -> SparseRows:
        return SparseRows(*(self._mapped(f"by_{side}.{part}") for part in SparseRows._fields))

    def _grouped_later(self, side: Side) -> Callable[[], SparseRows]:
        """`_grouped`, whose checksums wait for the call. By then the file may have been deleted."""
        names = [f"by_{side}.{part}" for part in SparseRows._fields]
        parts = [self._file.mapped_later(name) for name in names if name in self._file.places]
        return lambda: SparseRows(*(torch.from_numpy(part()) for part in parts))

    def _offsets(self, side: Side) -> Tensor:
        return self._mapped(f"by_{side}.offsets")

    def _read_rows(self, side: Side, start: int, stop: int) -> SparseRows:
        """Rows `start` to `stop - 1`, with offsets from 0, in memory of their own."""
        offsets = self._offsets(side)[start : stop + 1]
        first, last = int(offsets[0]), int(offsets[-1])
        names = [f"by_{side}.{part}" for part in SparseRows._fields[1:]]
        parts = [self._file.read(name, first, last) for name in names if name in self._file.places]
        return SparseRows(offsets - first, *map(torch.from_numpy, parts))

    def _counts(self, side: Side) -> Tensor:
        return self._offsets(side).diff()

    def _summary(self) -> Summary:
        return Summary(**self._file.info["summary"])

    def _fingerprint(self, crc: object = None) -> str:
        return self._file.info["fingerprint"]

    def _unmapped(self) -> dict[str, StoredArray]:
        """Like `_columns`."""
        stored = {name: StoredArray(self._file, name) for name in self._file.places}
        return {name: stored[name.lstrip("_")] for name in COLUMNS if name.lstrip("_") in stored}

    def _mapped(self, name: str) -> Any:
        if name in self._file.places and name not in self._maps:
            self._maps[name] = torch.from_numpy(self._file.mapped(name))
        return self._maps.get(name)

    def _read_ids(self, side: Side) -> Ids:
        prefix = f"{side}_ids."
        names = [name for name in self._file.places if name.startswith(prefix)]
        return Ids._from_tensors(
            {name.removeprefix(prefix): torch.from_numpy(self._file.read(name)) for name in names}
        )


# A column is mapped when it is first used.
for _name in COLUMNS:
    setattr(PreparedRatings, _name, property(methodcaller("_mapped", _name.lstrip("_"))))


def for_training(ratings: Ratings) -> Ratings:
    """The same ratings, in a form that gives both groupings with the least work."""
    return ratings if isinstance(ratings, PreparedRatings) else TrainingView(ratings)
