"""`torchls.lstsq` beside torch and SciPy: speed, and correct digits on NIST's certified problems.

scripts/benchmark lstsq [--nist FOLDER] [--only tall batched backward small head] [--rounds 3]
"""

import argparse
import itertools
import math
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import torch

import torchls
from scripts.benchmarks.timing import race, report


def random_problem(*shape: int, dtype: torch.dtype) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(shape, generator=generator).to(dtype)
    return A, torch.randn(*shape[:-1], 1, generator=generator).to(dtype)


def time_solves(what: str, shape: tuple[int, ...], rounds: int) -> None:
    A, b = random_problem(*shape, dtype=torch.float64)
    members = list(zip(A.view(-1, *shape[-2:]).numpy(), b.view(-1, shape[-2]).numpy(), strict=True))
    torch.testing.assert_close(torchls.lstsq(A, b).solution, torch.linalg.lstsq(A, b).solution)
    times = race(
        {
            "torchls": lambda: torchls.lstsq(A, b),
            "torch": lambda: torch.linalg.lstsq(A, b),
            "torch (gels)": lambda: torch.linalg.lstsq(A, b, driver="gels"),
        },
        rounds,
    )
    # SciPy goes last: the threads of its own BLAS keep spinning, and would slow the next rival.
    times |= race({"SciPy": lambda: [scipy.linalg.lstsq(*member) for member in members]}, 1)
    ours = times.pop("torchls")
    for peer, theirs in times.items():
        report(what, ours, peer, theirs)


def time_backward(rounds: int) -> None:
    inputs = [part.requires_grad_() for part in random_problem(20_000, 50, dtype=torch.float32)]

    def gradients(solve):
        return torch.autograd.grad(solve(*inputs).solution.square().sum(), inputs)

    torch.testing.assert_close(gradients(torchls.lstsq), gradients(torch.linalg.lstsq))
    times = race(
        {"ours": lambda: gradients(torchls.lstsq), "torch": lambda: gradients(torch.linalg.lstsq)},
        rounds,
    )
    report("forward and backward, 20,000 x 50, float32", times["ours"], "torch", times["torch"])


def time_small(rounds: int) -> None:
    """Each round makes many calls, and the times are for one."""
    shapes = {(8, 3): 2000, (100, 5): 2000, (1000, 50): 200, (4096, 64, 16): 2}
    for shape, calls in shapes.items():
        A, b = random_problem(*shape, dtype=torch.float32)
        torch.testing.assert_close(torchls.lstsq(A, b).solution, torch.linalg.lstsq(A, b).solution)
        rivals = {"torchls": torchls.lstsq, "torch": torch.linalg.lstsq}
        times = race({name: partial(repeat, calls, f, A, b) for name, f in rivals.items()}, rounds)
        what = " x ".join(map(str, shape)) + ", float32"
        report(what, times["torchls"] / calls, "torch", times["torch"] / calls)


def repeat(calls: int, function, *arguments) -> None:
    for _ in range(calls):
        function(*arguments)


def time_head(rounds: int) -> None:
    """256 episodes of 25 supports and 640 features, against the quicker order of the products."""

    def dual(x, y):
        return torch.linalg.solve(x @ x.mT + torch.eye(25), y)

    rivals = {
        "torchls": torchls.nn.RidgeHead(1.0),
        "by coefficients": lambda x, y, query: query @ (x.mT @ dual(x, y)),
        "by kernel": lambda x, y, query: query @ x.mT @ dual(x, y),
    }

    def gradients(head, x, y, query):
        return torch.autograd.grad(head(x, y, query).square().sum(), (x, query))

    torch.manual_seed(0)
    y = torch.eye(5).repeat(256, 5, 1)
    for kind, queries in itertools.product(["independent", "correlated"], [15, 75]):
        features = torch.randn(256, 25 + queries, 640)
        if kind == "correlated":
            features = torch.randn(256, 1, 640).relu() + 0.02 * features
        x, query = (part.contiguous().requires_grad_() for part in features.split([25, queries], 1))
        times = race(
            {name: partial(gradients, f, x, y, query) for name, f in rivals.items()}, rounds
        )
        ours, peer = times.pop("torchls"), min(times, key=times.get)
        what = f"RidgeHead and backward, {kind} features, {queries} queries"
        report(what, ours, f"the dual solve {peer}", times[peer])


def read_nist(path: Path) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
    """The design matrix, the response and the certified coefficients."""
    lines = path.read_text().splitlines()
    rows = [line.split() for line in lines[30:60] if line.strip().startswith("B")]
    certified = {int(name[1:]): float(value) for name, value, *_ in rows}
    data = np.loadtxt(lines[60:])
    if data.shape[1] == 2:
        design = data[:, 1:] ** np.array(list(certified))
    else:
        design = np.column_stack([np.ones(len(data)), data[:, 1:]])
    return torch.tensor(design), torch.tensor(data[:, 0]), np.array(list(certified.values()))


def exact_solution(A: torch.Tensor, b: torch.Tensor) -> np.ndarray:
    """The normal equations of the rounded data, solved in rational arithmetic."""
    joined = np.vectorize(Fraction)(torch.column_stack([A, b]).numpy())
    system = joined[:, :-1].T @ joined
    for k in range(len(system)):
        pivot_row = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot_row)
        system[k] = pivot_row
    return system[:, -1].astype(float)


def correct_digits(solution: torch.Tensor | np.ndarray, certified: np.ndarray) -> float:
    worst = np.abs(np.asarray(solution) / certified - 1).max()
    return max(0.0, -math.log10(max(worst, 1e-15)))


def compare_digits(folder: Path) -> None:
    peers = [
        lambda A, b: torch.linalg.lstsq(A, b).solution,
        lambda A, b: np.linalg.lstsq(A, b)[0],
        lambda A, b: np.linalg.pinv(A.numpy()) @ b.numpy(),  # what statsmodels does
        lambda A, b: scipy.linalg.lstsq(A, b)[0],
        lambda A, b: scipy.linalg.lstsq(A, b, lapack_driver="gelsy")[0],
    ]
    print(f"{'correct digits':14} default precise   torch    peer   limit")
    for path in sorted(folder.glob("*.dat")):
        A, b, certified = read_nist(path)
        ours = [torchls.lstsq(A, b, precise=precise).solution for precise in (False, True)]
        theirs = [correct_digits(peer(A, b), certified) for peer in peers]
        limit = correct_digits(exact_solution(A, b), certified)
        row = [*(correct_digits(x, certified) for x in ours), theirs[0], max(theirs), limit]
        print(f"{path.stem:14}" + "".join(f"{digits:8.1f}" for digits in row))


def main() -> None:
    cases = {
        "tall": lambda rounds: time_solves("200,000 x 200, float64", (200_000, 200), rounds),
        "batched": lambda rounds: time_solves("4,096 of 64 x 16, float64", (4096, 64, 16), rounds),
        "backward": time_backward,
        "small": time_small,
        "head": time_head,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's linear regression files")
    parser.add_argument("--only", nargs="*", choices=cases, default=list(cases))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    if arguments.nist:
        compare_digits(arguments.nist)
    for name in arguments.only:
        cases[name](arguments.rounds)


if __name__ == "__main__":
    main()
