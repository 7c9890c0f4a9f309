"""Row solves on the CPU, in C++."""

import dataclasses
import itertools

import torch

import torchls.kernels.rows._cpu as _cpu
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import buffer, instruction_set, padded_copy, padded_width
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns

# Python handles Ctrl-C between calls, so each call gets about a second's worth of arithmetic.
_PRODUCTS_PER_CALL = 2**36


class Solver:
    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        self.rows = rows._replace(values=rows.values.to(dtype))

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        """Rows of whole vectors, and a last column of zeros for padded entries to point at."""
        fixed, biases, gram = problem.fixed, problem.fixed_biases, problem.shared_gram
        width = padded_width(fixed.shape[1], fixed.dtype)
        return dataclasses.replace(
            problem,
            fixed=padded_copy(fixed, len(fixed) + 1, width),
            fixed_biases=None if biases is None else torch.nn.functional.pad(biases, (0, 1)),
            shared_gram=None if gram is None else padded_copy(gram, width, width),
        )

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        fixed, num_rows = problem.fixed, len(unknowns.factors)
        outcome = Outcome(fixed.new_empty(num_rows), fixed.new_empty(num_rows, dtype=torch.bool))
        for start, stop in itertools.pairwise(self._call_bounds(fixed.shape[1])):
            part = unknowns.narrow(start, stop)
            _cpu.solve_rows(
                offsets=buffer(self.rows.offsets[start : stop + 1]),
                columns=buffer(self.rows.columns),
                values=buffer(self.rows.values),
                fixed=buffer(fixed),
                fixed_biases=buffer(problem.fixed_biases),
                shared_gram=buffer(problem.shared_gram),
                shift=problem.shift,
                scale=problem.scale,
                penalty=problem.penalty,
                penalty_per_entry=problem.penalty_per_entry,
                bias_penalty=problem.bias_penalty,
                pivot_floor=problem.pivot_floor,
                cg_steps=problem.cg_steps,
                factors=buffer(part.factors),
                biases=buffer(part.biases),
                centers=buffer(part.centers),
                noise=buffer(part.noise),
                errors=buffer(outcome.errors[start:stop]),
                unsolved=buffer(outcome.unsolved[start:stop]),
                instruction_set=instruction_set(),
                threads=torch.get_num_threads(),
            )
        return outcome

    def _call_bounds(self, width: int) -> list[int]:
        offsets = self.rows.offsets.numpy()
        num_rows = len(offsets) - 1
        products = (int(offsets[-1] - offsets[0]) + num_rows * width // 3) * width**2
        calls = -(-products // (_PRODUCTS_PER_CALL * torch.get_num_threads()))
        cuts = [offsets[0] + (offsets[-1] - offsets[0]) * call // calls for call in range(1, calls)]
        return [0, *offsets.searchsorted(cuts).tolist(), num_rows]
