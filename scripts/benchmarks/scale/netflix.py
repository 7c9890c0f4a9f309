"""The whole job at the Netflix Prize's size: each command's time and peak memory.

FOLDER holds the Prize's combined_data_*.txt and probe.txt. If it does not, synthetic ones are
written there first (2 GB). The prepared files and the models go there too.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
CONFIG = HERE.parents[2] / "configs" / "netflix.toml"

SPLIT = """
import sys, torchls
folder, *files = sys.argv[1:]
probe = torchls.data.read_pairs(f"{folder}/probe.txt")
parts = torchls.read_ratings(files, time="none").hold_out(probe)
for name, part in zip(["train", "test"], parts):
    torchls.data.prepare(part, f"{folder}/netflix.{name}")
"""


def measure(name: str, *arguments: object) -> None:
    """Run Python with these arguments. Peak memory includes mapped files' resident pages."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{name} failed")
    line = f"{name}: {time.perf_counter() - start:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s "
    line += f"of CPU, {usage.ru_maxrss * 1024 / 1e9:.2f} GB"
    if output.startswith(b"{"):
        result = json.loads(output)
        epoch = statistics.median(epoch["seconds"] for epoch in result["history"])
        line += f"; {len(result['history'])} epochs of {epoch:.2f} s in a fit of "
        line += f"{result['seconds']:.0f} s, test RMSE {result['test']['rmse']:.4f}"
    print(line, flush=True)


def steps(folder: Path, budget: str, options: list[str]) -> dict[str, list[object]]:
    text, model = sorted(folder.glob("combined_data_*.txt")), folder / "model.safetensors"
    train = ["-m", "torchls", "train", "--config", CONFIG, "--json", "--out", model, *options]
    prepared = [*train, folder / "netflix.train", "--test", folder / "netflix.test"]
    return {
        "from-text": [*train, *text, "--test", folder / "probe.txt"],
        "recommend": ["-m", "torchls", "recommend", model, "--out", folder / "top10.csv"],
        "prepare": ["-c", SPLIT, folder, *text],
        "als": prepared,
        "als-streamed": [*prepared, "--memory-budget", budget],
        "sgd": [*prepared, "--method", "sgd"],
        "sgd-streamed": [*prepared, "--method", "sgd", "--memory-budget", budget],
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other options go to torchls train."
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", nargs="+", choices=list(steps(Path(), "", [])))
    parser.add_argument("--budget", default="128MB", help="for the streamed steps")
    args, options = parser.parse_known_args()
    if not (args.folder / "probe.txt").exists():
        measure("writing synthetic files", HERE / "netflix_files.py", args.folder)
    for name, arguments in steps(args.folder, args.budget, options).items():
        if args.steps is None or name in args.steps:
            measure(name, *arguments)


if __name__ == "__main__":
    main()
