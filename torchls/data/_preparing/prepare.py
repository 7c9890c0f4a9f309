"""Writing a prepared file."""

import os
from collections.abc import Iterator
from typing import Any

from torchls._core.sides import SIDES
from torchls._core.storage import StrPath, check_writable, prefixed
from torchls.data._preparing.array_file import write_arrays
from torchls.data._preparing.prepared import PreparedRatings, for_training
from torchls.data._ratings import MARKS, Ratings
from torchls.data._reading.functions import Paths, read_ratings
from torchls.errors import InputError


def prepare(source: Ratings | Paths, path: StrPath, **options: Any) -> Ratings:
    """Write ratings in a memory-mapped form that `read_ratings` opens at once, and open it.

    Trainers can stream this form under a memory budget. A split of it is held in memory, so to
    stream a training split, split first and prepare each part. The file is written atomically and
    takes 28 bytes a rating, 4 more with times and 12 with weights. Writing needs 8 beyond the
    ratings' own.

    Args:
        source: ratings, or anything that `read_ratings` reads.
        path: the file to write.
        options: for `read_ratings`.
    """
    check_writable(path)
    if isinstance(source, Ratings):
        if options:
            raise InputError(f"{', '.join(options)} can only be set for a file, not for Ratings")
    else:
        for one in [source] if isinstance(source, str | os.PathLike) else source:
            if os.path.exists(one) and os.path.exists(path) and os.path.samefile(one, path):
                raise InputError(f"preparing {one} would overwrite it; give another path")
        source = read_ratings(source, **options)
    info = {
        "summary": source._summary()._asdict(),
        "fingerprint": source._fingerprint(),
        **{name.lstrip("_"): getattr(source, name) for name in MARKS},
        "time_problem": source._report and source._report.time_problem,
    }
    write_arrays(path, _named_tensors(for_training(source)), info)
    return PreparedRatings(path)


def _named_tensors(ratings: Ratings) -> Iterator[tuple[str, Any]]:
    yield from ((name.lstrip("_"), column) for name, column in ratings._columns().items())
    for side, ids in zip(SIDES, (ratings.user_ids, ratings.item_ids), strict=True):
        yield from prefixed(f"{side}_ids", ids._to_tensors()).items()
        rows = {k: part for k, part in ratings._grouped(side)._asdict().items() if part is not None}
        yield from prefixed(f"by_{side}", rows).items()
