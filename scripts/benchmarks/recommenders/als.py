"""ALS epochs against implicit and cmfrec, and the time to a fixed test RMSE.

Set-up is left out of everyone's epoch: torchls and implicit report their epochs' times, and
cmfrec's is what further epochs add to a fit.
"""

import statistics
from functools import partial

import cmfrec
import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import torchls
from scripts.benchmarks import workload
from scripts.benchmarks.timing import report, seconds, take_turns

PARTS = ["cg", "cholesky", "target"]
TARGET_MARGIN = 1.01  # the fixed RMSE is this times that of 12 exact epochs


class Rivals:
    def __init__(self, args):
        self.args = args
        self.train, self.test = workload.set_up(args)
        self.matrix = workload.as_csr(self.train)

    def ours(self, epochs=3, **settings) -> float:
        trainer = torchls.ALS(rank=self.args.rank, epochs=epochs, device="cpu", **settings)
        return workload.epoch_seconds(trainer.fit(self.train))

    def implicit(self, solver: str) -> float:
        times = []
        with threadpool_limits(1, "blas"):  # as implicit asks; it runs its own threads
            AlternatingLeastSquares(
                factors=self.args.rank,
                use_cg=solver == "cg",
                iterations=self.peer_epochs(solver),
                num_threads=self.args.threads,
            ).fit(self.matrix, show_progress=False, callback=lambda _, took, __: times.append(took))
        return statistics.median(times)

    def peer_epochs(self, solver: str) -> int:
        return 2 if solver == "cg" and len(self.train) < 50_000_000 else 1

    def cmfrec_model(self, solver: str, epochs: int, **settings):
        return cmfrec.CMF(
            k=self.args.rank,
            niter=epochs,
            use_cg=solver == "cg",
            max_cg_steps=3,
            finalize_chol=False,
            precompute_for_predictions=False,
            nthreads=self.args.threads,
            **settings,
        )

    def cmfrec(self, solver: str) -> float:
        matrix, more = self.matrix.tocoo(), self.peer_epochs(solver)
        short, long = (
            seconds(partial(model.fit, matrix))
            for epochs in (1, 1 + more)
            for model in [self.cmfrec_model(solver, epochs, user_bias=False, item_bias=False)]
        )
        return (long - short) / more

    def compare_epochs(self, solver: str) -> None:
        rivals = {
            "plain": partial(self.ours, solver=solver, biases=False),
            "biased": partial(self.ours, solver=solver),
            "torch": partial(self.ours, solver=solver, biases=False, backend="torch", epochs=1),
            "implicit": partial(self.implicit, solver),
            "cmfrec": partial(self.cmfrec, solver),
        }
        rivals = {name: rival for name, rival in rivals.items() if name not in self.args.without}
        times = take_turns(rivals, self.args.rounds)
        print(f"{solver} epoch:", ", ".join(f"{name} {took:.3f} s" for name, took in times.items()))
        print(f"  with biases over without: {times['biased'] / times['plain']:.2f}")
        if peers := {"implicit", "cmfrec"} & set(times):
            faster = min(peers, key=times.get)
            report("  ALS", times["plain"], faster, times[faster])

    def compare_time_to_target(self) -> None:
        """Whole fits with biases, set-up included. implicit predicts no ratings."""
        trainer = partial(torchls.ALS, rank=self.args.rank, device="cpu")
        curves = {
            solver: [
                e["valid_rmse"] for e in trainer(solver=solver).fit(self.train, self.test).history
            ]
            for solver in ("cg", "cholesky")
        }
        target = TARGET_MARGIN * curves["cholesky"][-1]
        print(f"to a test RMSE of {target:.4f}:")
        for backend, solver in [("native", "cg"), ("native", "cholesky"), ("torch", "cg")]:
            if backend not in self.args.without:
                epochs = 1 + next(n for n, rmse in enumerate(curves[solver]) if rmse <= target)
                fit = trainer(solver=solver, backend=backend, epochs=epochs).fit
                took = seconds(partial(fit, self.train))
                print(f"  {backend} {solver}: {epochs} epochs, {took:.2f} s", flush=True)
        if "cmfrec" not in self.args.without:
            self.cmfrec_to_target(target)

    def cmfrec_to_target(self, target: float) -> None:
        matrix, values = self.matrix.tocoo(), self.train.values
        pairs = self.test.user_rows.numpy(), self.test.item_rows.numpy()
        for epochs in self.args.cmfrec_epochs:
            model = self.cmfrec_model("cg", epochs, lambda_=self.args.cmfrec_penalty)
            took = seconds(partial(model.fit, matrix))
            predictions = model.predict(*pairs).clip(values.min().item(), values.max().item())
            rmse = np.sqrt(np.mean((predictions - self.test.values.numpy()) ** 2))
            print(f"  cmfrec cg: {epochs} epochs, {took:.2f} s, RMSE {rmse:.4f}", flush=True)
            if rmse <= target:
                return


def main() -> None:
    parser = workload.parser(__doc__, users=72_000, items=10_700, ratings=10_000_000, rank=64)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--without", nargs="+", choices=["torch", "implicit", "cmfrec"], default=[])
    parser.add_argument("--cmfrec-penalty", type=float, default=20.0, help="for the fixed RMSE")
    parser.add_argument(
        "--cmfrec-epochs", type=int, nargs="+", default=range(2, 13), help="likewise"
    )
    args = parser.parse_args()
    rivals = Rivals(args)
    for part in args.parts:
        rivals.compare_time_to_target() if part == "target" else rivals.compare_epochs(part)


if __name__ == "__main__":
    main()
