import numpy as np

def scan(
    text: bytes, delimiter: bytes, kinds: bytes, capacity: int, outputs: list[np.ndarray], /
) -> int:
    """Fill `outputs`: the line of each row, then `capacity + 1` entries for each column in use.

    A column's kind is "i" (id, int64), "v" (value, float32), "t" (time, int64), "s" (text: int32
    offsets, and a second output 16 bytes longer than `text`) or "-" (unused). The result is the
    number of rows; or -1 if a line has another width; or -2 - c if column c has a cell of another
    kind.
    """

def survey(text: bytes, /) -> tuple[int, bool]:
    """The number of line feeds, and whether the text is ASCII."""

def new_numbering(seed: int, /) -> object: ...
def number(
    numbering: object,
    characters: object,
    count: int,
    offsets: np.ndarray,
    codes: np.ndarray,
    firsts: np.ndarray,
    /,
) -> int:
    """Fill `codes` for `count` texts, and count the new ones, whose places go into `firsts`.

    The arrays are int32. A numbering serves one thread at a time.
    """
