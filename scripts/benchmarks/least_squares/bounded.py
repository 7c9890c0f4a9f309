"""`torchls.bounded_lstsq` on a batch, beside a loop of SciPy's `nnls`.

scripts/benchmark bounded [--shape 4096 64 16] [--rounds 9]
"""

import argparse

import numpy as np
import torch
from scipy.optimize import nnls

import torchls
from scripts.benchmarks.timing import race, report


def compare(kind: str, dtype: torch.dtype, shape: list[int], rounds: int) -> None:
    """Gaussian columns are nearly orthogonal; uniform ones are strongly correlated."""
    draw = {"Gaussian": torch.randn, "uniform": torch.rand}[kind]
    generator = torch.Generator().manual_seed(0)
    A, b = (draw(size, generator=generator).to(dtype) for size in (shape, shape[:-1]))
    members = list(zip(A.double().numpy(), b.double().numpy(), strict=True))
    rivals = {
        "ours": lambda: torchls.bounded_lstsq(A, b).solution,
        "theirs": lambda: [nnls(*member)[0] for member in members],
    }
    difference = np.abs(rivals["ours"]().numpy() - rivals["theirs"]()).max()
    times = race(rivals, rounds)
    what = "{:,} of {} x {}".format(*shape) + f", {kind}, {dtype}"
    report(what, times["ours"], "a loop of nnls", times["theirs"])
    print(f"  largest difference in a coefficient: {difference:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=[4096, 64, 16])
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    for kind in ("Gaussian", "uniform"):
        for dtype in (torch.float32, torch.float64):
            compare(kind, dtype, options.shape, options.rounds)


if __name__ == "__main__":
    main()
