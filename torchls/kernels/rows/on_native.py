"""Row solves on the CPU, in C++."""

import dataclasses
import itertools
from array import array
from collections.abc import Iterable
from typing import Any

import torch

import torchls.kernels.rows._cpu as _cpu
from torchls._core.sparse_rows import SparseRows
from torchls._core.tensors import padded
from torchls.kernels.native.buffers import buffer, instruction_set, padded_copy, padded_width
from torchls.kernels.native.views import new_row, viewed
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns

# Python handles Ctrl-C between calls, so each call gets about a second's worth of arithmetic.
_PRODUCTS_PER_CALL = 2**36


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
                factors=buffer(part.factors),
                biases=buffer(part.biases),
                centers=buffer(part.centers),
                noise=buffer(part.noise),
                errors=buffer(outcome.errors[start:stop]),
                unsolved=buffer(outcome.unsolved[start:stop]),
                threads=torch.get_num_threads(),
                **_arguments(problem),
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


class ReadySolver:
    """Solves one row after another of a problem, which it has arranged once and for all."""

    def __init__(self, problem: RowProblem) -> None:
        self._rank, self._has_bias = problem.fixed.shape[1], problem.fixed_biases is not None
        self._arguments = viewed(_arguments(Solver.arrange(problem)))
        self._arguments |= {"weights": None, "centers": None, "noise": None, "threads": 1}
        self._code = self._arguments["fixed"].format

    def __call__(
        self, offsets: array, columns: array, values: Iterable[float], row_weight: float | None
    ) -> tuple[memoryview, memoryview | None] | None:
        """The factor [1, rank] and the bias [1], or None if the row is too near singular."""
        code, unsolved = self._code, memoryview(bytearray(1)).cast("?")
        factors = new_row(code, self._rank)
        bias = memoryview(array(code, [0])) if self._has_bias else None
        _cpu.solve_rows(
            offsets=offsets,
            columns=columns,
            values=array(code, values),
            row_weights=None if row_weight is None else array(code, [row_weight]),
            factors=factors,
            biases=bias,
            errors=array(code, [0]),
            unsolved=unsolved,
            **self._arguments,
        )
        return None if unsolved[0] else (factors, bias)


def _arguments(problem: RowProblem) -> dict[str, Any]:
    """Those that all rows share."""
    return {
        "fixed": buffer(problem.fixed),
        "fixed_biases": buffer(problem.fixed_biases),
        "column_weights": buffer(problem.column_weights),
        "shared_gram": None if problem.diagonal else buffer(problem.shared_gram),
        "gram_diagonal": buffer(problem.shared_gram) if problem.diagonal else None,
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
