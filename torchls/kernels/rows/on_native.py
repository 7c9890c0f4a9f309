"""Row solves on the CPU, in C++."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import torch

import torchls.kernels.rows._cpu as _cpu
from torchls._core.sparse_rows import SparseRows
from torchls._core.tensors import padded
from torchls.kernels.native.buffers import buffer, instruction_set, padded_copy, padded_width
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns

# Python handles Ctrl-C between calls, so each call gets about a second's worth of arithmetic.
_PRODUCTS_PER_CALL = 2**36
_UNWEIGHTED = dict.fromkeys(["weights", "row_weights", "column_weights", "centers", "noise"])


class Solver:
    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        weights = None if rows.weights is None else rows.weights.to(dtype)
        self.rows = rows._replace(values=rows.values.to(dtype), weights=weights)

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        """Rows of whole vectors. Explicit feedback gets a column of zeros for padded entries."""
        fixed, gram = problem.fixed, problem.shared_gram
        width = padded_width(fixed.shape[1], fixed.dtype)
        columns = len(fixed) + (gram is None)
        if fixed.shape != (columns, width) or not fixed.is_contiguous():
            fixed = padded_copy(fixed, columns, width)
        if gram is not None:
            gram = padded(gram, width) if problem.diagonal else padded_copy(gram, width, width)
        biases, weights = (
            None if part is None else padded(part, columns)
            for part in (problem.fixed_biases, problem.column_weights)
        )
        return dataclasses.replace(
            problem, fixed=fixed, fixed_biases=biases, column_weights=weights, shared_gram=gram
        )

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        fixed, num_rows = problem.fixed, len(unknowns.factors)
        outcome = Outcome(fixed.new_empty(num_rows), fixed.new_empty(num_rows, dtype=torch.bool))
        for start, stop in itertools.pairwise(self._call_bounds(problem)):
            part = unknowns.narrow(start, stop)
            _cpu.solve_rows(
                offsets=buffer(self.rows.offsets[start : stop + 1]),
                columns=buffer(self.rows.columns),
                values=buffer(self.rows.values),
                weights=buffer(self.rows.weights),
                row_weights=buffer(part.row_weights),
                fixed=buffer(fixed),
                fixed_biases=buffer(problem.fixed_biases),
                column_weights=buffer(problem.column_weights),
                factors=buffer(part.factors),
                biases=buffer(part.biases),
                centers=buffer(part.centers),
                noise=buffer(part.noise),
                errors=buffer(outcome.errors[start:stop]),
                unsolved=buffer(outcome.unsolved[start:stop]),
                threads=torch.get_num_threads(),
                **_settings(problem, buffer(problem.shared_gram)),
            )
        return outcome

    def _call_bounds(self, problem: RowProblem) -> list[int]:
        offsets, width = self.rows.offsets.numpy(), problem.fixed.shape[1]
        num_rows, entries = len(offsets) - 1, int(offsets[-1] - offsets[0])
        if problem.cg_steps:  # whose passes are slower than the exact solver's products
            dense = 1 if problem.diagonal or problem.shared_gram is None else width
            products = 8 * (1 + problem.cg_steps) * (entries + num_rows * dense) * width
        else:
            products = (entries + num_rows * width // (1 if problem.nonnegative else 3)) * width**2
        calls = -(-products // (_PRODUCTS_PER_CALL * torch.get_num_threads()))
        cuts = [offsets[0] + (offsets[-1] - offsets[0]) * call // calls for call in range(1, calls)]
        return [0, *offsets.searchsorted(cuts).tolist(), num_rows]


def solve_one_row(rows: SparseRows, problem: RowProblem) -> Unknowns | None:
    """The exact solution of a lone row, or None if it is too near singular.

    It copies only the factors that the row names, and uses NumPy, whose calls cost least.
    """
    table, columns, gram = problem.fixed.numpy(), rows.columns.numpy(), buffer(problem.shared_gram)
    count, rank, dtype = len(columns), table.shape[1], table.dtype
    width = padded_width(rank, problem.fixed.dtype)

    def filled_up(array: np.ndarray, *shape: int) -> np.ndarray:
        if array.shape == shape:
            return array
        larger = np.zeros(shape, dtype)
        larger[tuple(map(slice, array.shape))] = array
        return larger

    length, biases = count + (gram is None), buffer(problem.fixed_biases)
    factors, bias = np.zeros((1, rank), dtype), None if biases is None else np.zeros(1, dtype)
    unsolved = np.empty(1, bool)
    _cpu.solve_rows(
        offsets=rows.offsets.numpy(),
        columns=np.arange(count, dtype=np.int32),
        values=rows.values.numpy().astype(dtype, copy=False),
        fixed=filled_up(table.take(columns, 0), length, width),
        fixed_biases=None if biases is None else filled_up(biases.take(columns), length),
        factors=factors,
        biases=bias,
        errors=np.empty(1, dtype),
        unsolved=unsolved,
        threads=1,
        **_UNWEIGHTED,
        **_settings(problem, None if gram is None else filled_up(gram, width, width)),
    )
    if unsolved.item():
        return None
    return Unknowns(torch.from_numpy(factors), None if bias is None else torch.from_numpy(bias))


def _settings(problem: RowProblem, gram: np.ndarray | None) -> dict[str, Any]:
    is_diagonal = gram is not None and gram.ndim == 1
    return {
        "shared_gram": None if is_diagonal else gram,
        "gram_diagonal": gram if is_diagonal else None,
        "shift": problem.shift,
        "scale": problem.scale,
        "penalty": problem.penalty,
        "penalty_per_entry": problem.penalty_per_entry,
        "bias_penalty": problem.bias_penalty,
        "pivot_floor": problem.pivot_floor,
        "cg_steps": problem.cg_steps,
        "exact_length": problem.exact_length,
        "nonnegative": problem.nonnegative,
        "instruction_set": instruction_set(),
    }
