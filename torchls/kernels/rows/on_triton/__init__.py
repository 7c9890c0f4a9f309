"""Row solves in Triton. Gathered factors are never written to memory, and nothing is padded.

Rows are cut into segments, so that long ones are shared between programs. One kernel gathers and
sums each segment (`sums`); another adds up a row's segments, in order, and solves it (`exact`) or
takes a step (`cg`). As in the other backends, the bias is eliminated first.

Triton compiles a kernel for each pattern of None among its arguments. Loops whose length is known
only at run time use `while`: Triton 3.5's interpreter cannot run such a `range` under NumPy 2.4.
"""

from torchls.kernels.rows.on_triton.solver import Solver

__all__ = ["Solver"]
