"""The extension checks what it is handed, and addresses it with 64 bits."""

import mmap

import numpy as np
import pytest

from torchls.kernels.rows import _cpu


def arguments(**changes):
    return {
        "offsets": np.array([0, 2, 3]),
        "columns": np.array([0, 4, 1], dtype=np.int32),
        "values": np.ones(3, dtype=np.float32),
        "fixed": np.array([[1] * 4] * 5 + [[0] * 4], dtype=np.float32),
        "factors": np.zeros((2, 4), dtype=np.float32),
        "errors": np.zeros(2, dtype=np.float32),
        "unsolved": np.zeros(2, dtype=bool),
        **dict.fromkeys(["fixed_biases", "shared_gram", "centers", "noise", "biases"]),
        **dict.fromkeys(["shift", "penalty_per_entry", "bias_penalty", "pivot_floor"], 0.0),
        **dict.fromkeys(["weights", "row_weights", "column_weights", "gram_diagonal"]),
        "exact_length": 0,
        "nonnegative": False,
        "scale": 1.0,
        "penalty": 1.0,
        "cg_steps": 0,
        "instruction_set": "portable",
        "threads": 2,
    } | changes


def read_only(array):
    array.flags.writeable = False
    return array


def test_the_plain_call_is_accepted():
    call = arguments()
    _cpu.solve_rows(**call)
    np.testing.assert_allclose(call["factors"], [[2 / 9] * 4, [1 / 5] * 4], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": np.array([0, 5, 1], dtype=np.int32)}, "out of range"),
        ({"columns": np.array([0, -1, 1], dtype=np.int32)}, "out of range"),
        ({"columns": np.array([0, 4, 1])}, "element type"),
        ({"offsets": np.array([0, 2, 4])}, "offsets"),
        ({"offsets": np.array([0, 3, 2])}, "offsets"),
        ({"offsets": np.array([-1, 2, 3])}, "offsets"),
        ({"offsets": np.array([0, 3])}, "shape"),
        ({"values": np.ones(2, dtype=np.float32)}, "shape"),
        ({"values": np.ones(3)}, "element type"),
        ({"values": np.ones(3, dtype=">f4")}, "element type"),
        ({"values": np.ones(6, dtype=np.float32)[::2]}, "contiguous"),
        ({"values": None}, "element type"),
        ({"fixed": np.ones((6, 3), dtype=np.float32)}, "shape"),
        ({"fixed_biases": np.ones(4, dtype=np.float32)}, "shape"),
        ({"factors": read_only(np.zeros((2, 4), dtype=np.float32))}, "writable"),
        ({"factors": np.zeros(8, dtype=np.float32)}, "dimensions"),
        ({"noise": np.zeros((2, 5), dtype=np.float32)}, "centers"),
        ({"weights": np.ones(2, dtype=np.float32)}, "shape"),
        ({"row_weights": np.ones(3, dtype=np.float32)}, "shape"),
        ({"column_weights": np.ones(5, dtype=np.float32)}, "shape"),
        ({"gram_diagonal": np.ones(4, dtype=np.float32)}, "cg_steps"),
        ({"exact_length": 5}, "gram_diagonal"),
        ({"nonnegative": True, "cg_steps": 1}, "exact"),
        ({"errors": [0.0, 0.0]}, "contiguous array"),
        ({"cg_steps": -1}, "cg_steps"),
        ({"penalty": "1"}, "number"),
        ({"instruction_set": "vax"}, "instruction set"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        _cpu.solve_rows(**arguments(**changes))


@pytest.mark.parametrize("cg_steps", [0, 1])
def test_offsets_past_32_bits(cg_steps, tmp_path):
    """A table of more than 2**31 numbers, in a sparse file of which only the end is touched."""
    rows, rank = 2**31 // 64 + 10, 64
    with open(tmp_path / "table", "w+b") as file:
        file.truncate(rows * rank * 4)
        fixed = np.frombuffer(mmap.mmap(file.fileno(), 0), dtype=np.float32).reshape(rows, rank)
    fixed[-2] = 0.5
    call = arguments(
        columns=np.full(3, rows - 2, dtype=np.int32),
        fixed=fixed,
        factors=np.zeros((2, rank), dtype=np.float32),
        cg_steps=cg_steps,
    )
    _cpu.solve_rows(**call)
    (tmp_path / "table").unlink()
    np.testing.assert_allclose(call["factors"], [[1 / 33] * rank, [0.5 / 17] * rank], rtol=1e-4)
