"""Count the launches, bytes and waits of an epoch on a GPU, for each backend. It needs no GPU.

The default is the Netflix Prize's shape, on a card with 40 GB free. counting.py has the rules.
"""

import argparse
import dataclasses
import os

os.environ["TRITON_INTERPRET"] = "1"  # before Triton is imported

import torchls
from scripts.benchmarks.counting import count_epoch, triton_bytes

METHODS = {
    "cg": torchls.ALS(solver="cg"),
    "exact": torchls.ALS(solver="cholesky"),
    "implicit": torchls.ImplicitALS(solver="cg"),
    "gibbs": torchls.Gibbs(),
    "sgd": torchls.SGD(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="ratings to use instead of synthetic ones")
    parser.add_argument("--shape", nargs=3, type=int, default=[480_189, 17_770, 100_480_507])
    parser.add_argument("--rank", type=int, default=64)
    parser.add_argument("--memory-budget", help="stream the ratings, such as at 128MB")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--backends", nargs="+", default=["triton", "torch"])
    args = parser.parse_args()
    if args.file:
        ratings = torchls.read_ratings(args.file)
    else:
        ratings = torchls.data.synthetic_ratings(*args.shape)
    print(f"{ratings}, rank {args.rank}\nmethod    backend   launches        GB  waits")
    for method in args.methods:
        for backend in args.backends:
            settings = {"rank": args.rank, "backend": backend, "memory_budget": args.memory_budget}
            trainer = dataclasses.replace(METHODS[method], **settings)
            counts = count_epoch(trainer, ratings)
            if backend == "triton":
                counts.bytes += triton_bytes(trainer, ratings)
            figures = f"{counts.launches:>10,}{counts.bytes / 1e9:>10.1f}{counts.waits:>7}"
            print(f"{method:<10}{backend:<8}{figures}", flush=True)


if __name__ == "__main__":
    main()
