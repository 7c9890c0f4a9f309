"""Times an SGD epoch against libmf's, and compares their test RMSE.

    scripts/benchmark sgd PATH/TO/mf-train

Build mf-train with AVX and OpenMP. An epoch's time is the median over one run, so reading and
set-up count for neither side; for libmf it is the time between two lines of its log. The timed
runs have each side's default penalties. Then both are judged with equally many other penalties.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import pyarrow
import pyarrow.csv
import torch

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report
from torchls.data import Ratings

# libmf's -l2, and our reg and reg_per_rating. The first are the defaults.
PENALTIES = [(0.1, 10, 0.02), (0.03, 5, 0.025), (0.04, 5, 0.02), (0.025, 3, 0.03)]


def write_text(ratings: Ratings, path: Path) -> None:
    columns = [ratings.user_rows.numpy(), ratings.item_rows.numpy(), ratings.values.numpy()]
    style = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    pyarrow.csv.write_csv(pyarrow.table(columns, names=["user", "item", "value"]), path, style)


def run_libmf(
    options: argparse.Namespace, texts: list[Path], penalty: float, *, judged: bool
) -> tuple[float, list[str]]:
    """The seconds of an epoch, and the last line of the log. Judging the test set takes time."""
    command = [options.mf_train, "-k", options.rank, "-t", options.epochs, "-l2", penalty]
    command += ["-s", torch.get_num_threads(), "-r", options.libmf_rate]
    if judged:
        command += ["-p", texts[1]]
    command += [texts[0], os.devnull]
    with subprocess.Popen(map(str, command), stdout=subprocess.PIPE, text=True) as process:
        log = []
        for line in process.stdout:
            if line.split()[0].isdigit():
                log.append((time.perf_counter(), line.split()))
            if len(log) == options.epochs:
                process.terminate()  # it would now spend long on writing its model as text
    if len(log) < options.epochs:
        raise SystemExit(f"{options.mf_train} failed with status {process.returncode}")
    gaps = [later[0] - earlier[0] for earlier, later in itertools.pairwise(log)]
    return statistics.median(gaps), log[-1][1]


def run_torchls(
    options: argparse.Namespace, train: Ratings, test: Ratings, **penalties: float
) -> tuple[float, float]:
    """The seconds of an epoch, and the test RMSE of unclipped predictions, as libmf has it."""
    trainer = torchls.SGD(rank=options.rank, epochs=options.epochs, backend="native", **penalties)
    model = trainer.fit(train)
    model.low.fill_(-torch.inf)
    model.high.fill_(torch.inf)
    seconds = statistics.median(epoch["seconds"] for epoch in model.history[1:])
    return seconds, model.evaluate(test)["rmse"]


def compare(options: argparse.Namespace, folder: Path) -> None:
    split, texts = workload.set_up(options), [folder / "train.txt", folder / "test.txt"]
    for ratings, path in zip(split, texts, strict=True):
        write_text(ratings, path)

    ours, theirs = [], []
    for _ in range(options.rounds):
        ours.append(run_torchls(options, *split)[0])
        theirs.append(run_libmf(options, texts, PENALTIES[0][0], judged=False)[0])
    if ours:
        report("SGD epoch", statistics.median(ours), "libmf", statistics.median(theirs))
    for l2, reg, per_rating in PENALTIES[: options.penalties]:
        _, rmse = run_torchls(options, *split, reg=reg, reg_per_rating=per_rating)
        _, (_, _, their_rmse, _) = run_libmf(options, texts, l2, judged=True)
        print(
            f"test RMSE after {options.epochs} epochs: torchls {rmse:.4f} (reg {reg}, "
            f"reg_per_rating {per_rating}), libmf {their_rmse} (-l2 {l2})",
            flush=True,
        )


def main() -> None:
    parser = workload.parser(__doc__, users=72_000, items=10_700, ratings=10_000_000, rank=64)
    parser.add_argument("mf_train", type=Path)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--penalties", type=int, default=len(PENALTIES), help="how many to judge")
    parser.add_argument("--libmf-rate", type=float, default=0.1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        compare(options, Path(folder))


if __name__ == "__main__":
    main()
