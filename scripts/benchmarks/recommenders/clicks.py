"""An epoch of ImplicitALS against irspack's two fast solvers, on one and the same objective.

The loss after the epochs shows whether an epoch achieves as much.
irspack takes three CG steps, as does the solver "cg"; "auto" takes two.
"""

import statistics
from functools import partial
from pathlib import Path

import torch
from irspack import IALSRecommender

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report, seconds, take_turns

SOLVERS = ["CG", "IALSPP"]


class Rivals:
    def __init__(self, args):
        torch.set_num_threads(args.threads)
        train = torchls.read_ratings(args.file) if args.file else workload.set_up(args)[0]
        self.args, self.factors = args, {}
        self.train = torchls.Ratings(train.user_rows, train.item_rows)
        self.matrix = workload.as_csr(self.train)

    def ours(self, solver: str) -> float:
        args = self.args
        settings = {"alpha": args.alpha, "reg": args.reg, "reg_per_rating": 0, "device": "cpu"}
        trainer = torchls.ImplicitALS(rank=args.rank, epochs=args.epochs, solver=solver, **settings)
        model = trainer.fit(self.train)
        self.factors[f"torchls {solver}"] = model.user_factors.detach(), model.item_factors.detach()
        return workload.epoch_seconds(model)

    def irspack(self, solver: str) -> float:
        args = self.args
        model = IALSRecommender(
            self.matrix * args.alpha,
            n_components=args.rank,
            alpha0=1,
            reg=args.reg,
            nu=0,
            loss_type="ORIGINAL",
            solver_type=solver,
            n_threads=args.threads,
        )
        model.start_learning()
        times = [seconds(model.run_epoch) for _ in range(args.epochs)]
        factors = model.get_user_embedding(), model.get_item_embedding()
        self.factors[f"irspack {solver}"] = [torch.tensor(table) for table in factors]
        return statistics.median(times)

    def loss(self, name: str) -> float:
        """The objective, for each click."""
        (users, items), alpha = self.factors[name], self.args.alpha
        total = ((users.T @ users) * (items.T @ items)).sum().item()
        total += self.args.reg * (users.square().sum() + items.square().sum()).item()
        blocks = (rows.split(1024) for rows in (self.train.user_rows, self.train.item_rows))
        for user_rows, item_rows in zip(*blocks, strict=True):
            scores = (users.index_select(0, user_rows) * items.index_select(0, item_rows)).sum(1)
            total += ((1 + alpha) * (1 - scores).square() - scores.square()).sum().item()
        return total / len(self.train)


def main() -> None:
    parser = workload.parser(__doc__, users=72_000, items=10_700, ratings=10_000_000, rank=64)
    parser.add_argument("--file", type=Path, help="real clicks, in place of synthetic ones")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--alpha", type=float, default=20.0)
    parser.add_argument("--reg", type=float, default=100.0)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS)
    args = parser.parse_args()
    rivals = Rivals(args)
    peers = {f"irspack {solver}": partial(rivals.irspack, solver) for solver in args.solvers}
    ours = {f"torchls {solver}": partial(rivals.ours, solver) for solver in ("auto", "cg")}
    times = take_turns(ours | peers, args.rounds)
    for name, took in times.items():
        print(f"{name}: {took:.3f} s an epoch, loss {rivals.loss(name):.4f} after {args.epochs}")
    if peers:
        faster = min(peers, key=times.get)
        for name in ours:
            report(f"rank {args.rank}, {name}", times[name], faster, times[faster])


if __name__ == "__main__":
    main()
