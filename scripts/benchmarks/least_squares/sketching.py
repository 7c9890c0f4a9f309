"""Sketched solves against `torch.linalg.lstsq`, and the randomized SVD against scikit-learn's.

scripts/benchmark sketching [countsketch] [precondition] [svd] [--rounds N]
"""

import argparse
from collections.abc import Callable
from typing import Any

import torch
from sklearn.utils.extmath import randomized_svd as sklearn_svd
from torch import Tensor

import torchls
from scripts.benchmarks.timing import race, report
from torchls.linalg import randomized_svd

TORCH = "torch.linalg.lstsq"


def normal(*shape: int) -> Tensor:
    return torch.randn(shape).double()


def with_spectrum(rows: int, columns: int, values: Tensor) -> Tensor:
    """Singular values close to `values`: tall Gaussian columns are nearly orthogonal."""
    rotation = torch.linalg.qr(normal(columns, len(values))).Q
    return normal(rows, len(values)) @ (rotation * values / rows**0.5).mT


def compare(
    what: str, ours: Callable[[], Any], peer: str, theirs: Callable[[], Any], rounds: int
) -> tuple[Any, Any]:
    """Report the race, and return both answers."""
    answers: dict[str, Any] = {}
    rivals = {
        "torchls": lambda: answers.update(ours=ours()),
        peer: lambda: answers.update(theirs=theirs()),
    }
    seconds = race(rivals, rounds)
    report(what, seconds["torchls"], peer, seconds[peer])
    return answers["ours"], answers["theirs"]


def compare_solves(what: str, solve: Callable[..., Any], A: Tensor, rounds: int) -> None:
    b = A @ normal(A.shape[1], 1)
    b += 0.1 * b.std() * normal(*b.shape)
    fits = compare(what, lambda: solve(A, b), TORCH, lambda: torch.linalg.lstsq(A, b), rounds)
    ours, theirs = (torch.dist(A @ fit.solution, b).item() for fit in fits)
    print(f"  residual norm over torch's: {ours / theirs:.10f}")
    print(f"  rank: torchls {fits[0].rank}, torch {fits[1].rank}; {fits[0].steps} steps")


def countsketch(rounds: int) -> None:
    A = normal(500_000, 200)
    compare_solves("CountSketch, 500,000 x 200", torchls.sketched_lstsq, A, rounds)


def precondition(rounds: int) -> None:
    A = with_spectrum(200_000, 500, torch.logspace(0, -10, 500, dtype=torch.float64))
    what = "Sketch-and-precondition, 200,000 x 500, condition 1e10"
    compare_solves(what, lambda A, b: torchls.lstsq(A, b, method="sketch"), A, rounds)


def svd(rounds: int) -> None:
    places = torch.arange(1, 2001, dtype=torch.float64)
    for name, values in {"1/i": 1 / places, "1/sqrt(i)": places.rsqrt()}.items():
        A = with_spectrum(20_000, 2000, values)
        compare_svds(f"Randomized SVD, 20,000 x 2,000, rank 50, spectrum {name}", A, 50, rounds)


def compare_svds(what: str, A: Tensor, rank: int, rounds: int) -> None:
    """scikit-learn at its defaults, against the fewest iterations that are no less accurate."""

    def error(factors: Any) -> float:
        U, S, Vh = map(torch.as_tensor, factors)
        return torch.dist(U * S @ Vh, A).item()

    def theirs() -> Any:
        return sklearn_svd(A.numpy(), rank, random_state=0)

    def ours() -> Any:
        return randomized_svd(A, rank, power_iterations=iterations)

    goal, iterations = error(theirs()), 0
    while error(ours()) > goal:
        iterations += 1
    factors, _ = compare(what, ours, "scikit-learn", theirs, rounds)
    print(f"  error over scikit-learn's: {error(factors) / goal:.8f}; {iterations} iterations")


def main() -> None:
    cases = {case.__name__: case for case in (countsketch, precondition, svd)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; default all")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(f"float64, {torch.get_num_threads()} threads, torch {torch.__version__}")
    for name in arguments.cases or cases:
        torch.manual_seed(0)
        cases[name](arguments.rounds)


if __name__ == "__main__":
    main()
