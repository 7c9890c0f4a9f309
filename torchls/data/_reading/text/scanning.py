"""The native scanner, which is the quickest way through a block where it was built."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import from_numpy
from torchls.data._reading.text.blocks import Block

try:
    from torchls.data._reading.text._scan import scan
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = True

_KIND_OF_ROLE = {"user": "i", "item": "i", "value": "v", "time": "t", "weight": "v"}
_DTYPES = {"i": np.int64, "v": np.float32, "t": np.int64, "s": np.int32}


def scan_columns(
    block: Block, delimiter: str, width: int, roles: Mapping[str, int], typed: bool
) -> tuple[dict[str, pa.Array], np.ndarray] | None:
    """Columns and their lines, or None if a line has another width. The block has no quotes.

    If `typed`, a column comes as numbers where all its cells are plain ones.
    """
    kinds = ["-"] * width
    for role, position in roles.items():
        kinds[position] = _KIND_OF_ROLE[role] if typed else "s"
    while True:
        lines = np.empty(block.size, dtype=np.int64)
        outputs = {n: _outputs(block, kinds[n]) for n in sorted(roles.values())}
        flat = [lines, *(array for arrays in outputs.values() for array in arrays)]
        rows = scan(block.text, delimiter.encode(), "".join(kinds).encode(), block.size, flat)
        if rows >= 0:
            return {role: _column(rows, *outputs[n]) for role, n in roles.items()}, lines[:rows]
        if rows == -1:
            return None
        kinds[-2 - rows] = "s"


def _outputs(block: Block, kind: str) -> list[np.ndarray]:
    entries = np.empty(block.size + 1, dtype=_DTYPES[kind])
    return [entries, np.empty(len(block.text), dtype=np.uint8)] if kind == "s" else [entries]


def _column(rows: int, entries: np.ndarray, characters: np.ndarray | None = None) -> pa.Array:
    if characters is None:
        return from_numpy(entries[:rows])
    return pa.StringArray.from_buffers(rows, pa.py_buffer(entries), pa.py_buffer(characters))
