"""Between pyarrow and NumPy with no copy.

pyarrow's own conversions import pandas if it is installed, which takes longer than reading a
million ratings.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def to_numpy(array: pa.Array) -> np.ndarray:
    """Nulls become NaN or NaT."""
    if pa.types.is_timestamp(array.type) and not array.null_count:
        return to_numpy(array.view(pa.int64())).view(f"datetime64[{array.type.unit}]")
    if pa.types.is_boolean(array.type) and not array.null_count:
        return to_numpy(array.cast(pa.uint8())).astype(bool)
    if array.null_count or not (
        pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    ):
        return array.to_numpy(zero_copy_only=False)
    kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]  # of int or uint
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    data = array.buffers()[1] if len(array) else b""
    return np.frombuffer(data, dtype)[array.offset : array.offset + len(array)]


def from_numpy(array: np.ndarray) -> pa.Array:
    """For numbers and masks."""
    data = (
        np.packbits(array, None, "little") if array.dtype == bool else np.ascontiguousarray(array)
    )
    kind = pa.from_numpy_dtype(array.dtype)
    return pa.Array.from_buffers(kind, len(array), [None, pa.py_buffer(data)])


def as_scalar(text: str) -> pa.Scalar:
    offsets = pa.py_buffer(np.array([0, len(text.encode())], dtype=np.int32))
    return pa.StringArray.from_buffers(1, offsets, pa.py_buffer(text.encode()))[0]


def lengths(cells: pa.Array) -> np.ndarray:
    return to_numpy(pc.binary_length(cells))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the pattern as a whole."""
    return to_numpy(pc.match_substring_regex(cells, f"^({pattern})$"))
