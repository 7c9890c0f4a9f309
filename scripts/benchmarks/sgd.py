"""Times an SGD epoch against libmf's, and compares their test RMSE.

    python scripts/benchmarks/sgd.py PATH/TO/mf-train --folder FOLDER

Build mf-train with AVX and OpenMP. An epoch's time is the median over one run, so reading and
set-up count for neither side; for libmf it is the time between two lines of its log. The timed
runs have each side's default penalties. Then both are judged with equally many other penalties.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import time
from pathlib import Path

import pyarrow
import pyarrow.csv
import torch
from timing import report

import torchls
from torchls.data import Ratings, prepare, synthetic_ratings

# libmf's -l2, and our reg and reg_per_rating. The first are the defaults.
PENALTIES = [(0.1, 10, 0.02), (0.03, 5, 0.025), (0.04, 5, 0.02), (0.025, 3, 0.03)]


def data_files(options: argparse.Namespace) -> dict[str, Path]:
    """The training and test files, less their suffixes. They are made unless they exist."""
    name = f"{options.users}x{options.items}x{options.ratings}"
    stems = {part: options.folder / f"{name}-{part}" for part in ("train", "test")}
    if not stems["test"].with_suffix(".ratings").exists():
        options.folder.mkdir(parents=True, exist_ok=True)
        held_out = options.ratings // 20
        ratings = synthetic_ratings(options.users, options.items, options.ratings + held_out)
        for stem, part in zip(stems.values(), ratings.split(held_out / len(ratings)), strict=True):
            write_text(part, stem.with_suffix(".txt"))
            prepare(part, stem.with_suffix(".ratings"))
    return stems


def write_text(ratings: Ratings, path: Path) -> None:
    columns = [ratings.user_rows.numpy(), ratings.item_rows.numpy(), ratings.values.numpy()]
    style = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    pyarrow.csv.write_csv(pyarrow.table(columns, names=["user", "item", "value"]), path, style)


def run_libmf(
    options: argparse.Namespace, stems: dict[str, Path], penalty: float, *, judged: bool
) -> tuple[float, list[str]]:
    """The seconds of an epoch, and the last line of the log. Judging the test set takes time."""
    command = [options.mf_train, "-k", options.rank, "-t", options.epochs, "-l2", penalty]
    command += ["-s", torch.get_num_threads(), "-r", options.libmf_rate]
    if judged:
        command += ["-p", stems["test"].with_suffix(".txt")]
    command += [stems["train"].with_suffix(".txt"), os.devnull]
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
    options: argparse.Namespace, stems: dict[str, Path], **penalties: float
) -> tuple[float, float]:
    """The seconds of an epoch, and the test RMSE of unclipped predictions, as libmf has it."""
    train, test = (torchls.read_ratings(stem.with_suffix(".ratings")) for stem in stems.values())
    trainer = torchls.SGD(rank=options.rank, epochs=options.epochs, backend="native", **penalties)
    model = trainer.fit(train)
    model.low.fill_(-torch.inf)
    model.high.fill_(torch.inf)
    seconds = statistics.median(epoch["seconds"] for epoch in model.history[1:])
    return seconds, model.evaluate(test)["rmse"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mf_train", type=Path)
    parser.add_argument("--folder", type=Path, required=True, help="keeps the generated data")
    parser.add_argument("--users", type=int, default=70_000)
    parser.add_argument("--items", type=int, default=10_000)
    parser.add_argument("--ratings", type=int, default=10_000_000)
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each; 0 times none")
    parser.add_argument("--penalties", type=int, default=len(PENALTIES), help="how many to judge")
    parser.add_argument("--libmf-rate", type=float, default=0.1)
    options = parser.parse_args()
    stems = data_files(options)
    print(f"{options.ratings:,} ratings, rank {options.rank}, {torch.get_num_threads()} threads")

    ours, theirs = [], []
    for _ in range(options.rounds):
        ours.append(run_torchls(options, stems)[0])
        theirs.append(run_libmf(options, stems, PENALTIES[0][0], judged=False)[0])
    if ours:
        report("SGD epoch", statistics.median(ours), "libmf", statistics.median(theirs))
    for l2, reg, per_rating in PENALTIES[: options.penalties]:
        _, rmse = run_torchls(options, stems, reg=reg, reg_per_rating=per_rating)
        _, (_, _, their_rmse, _) = run_libmf(options, stems, l2, judged=True)
        print(
            f"test RMSE after {options.epochs} epochs: torchls {rmse:.4f} (reg {reg}, "
            f"reg_per_rating {per_rating}), libmf {their_rmse} (-l2 {l2})",
            flush=True,
        )


if __name__ == "__main__":
    main()
