"""How an ALS epoch's time grows from one ratings file to a larger one, measured in turns."""

import argparse
from functools import partial

import torch

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import take_turns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("small")
    parser.add_argument("large")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    def epoch(ratings: torchls.Ratings, epochs: int) -> float:
        return workload.epoch_seconds(
            torchls.ALS(rank=64, epochs=epochs, device="cpu").fit(ratings)
        )

    small, large = map(torchls.read_ratings, (args.small, args.large))
    rivals = {"small": partial(epoch, small, 7), "large": partial(epoch, large, 1)}
    times = take_turns(rivals, args.rounds)
    print(f"{len(small):,} ratings: {times['small']:.3f} s")
    print(f"{len(large):,} ratings: {times['large']:.3f} s, {times['large'] / times['small']:.1f}x")


if __name__ == "__main__":
    main()
