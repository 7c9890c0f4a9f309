"""Logistic and Poisson regression against statsmodels' GLM, at both libraries' default settings.

Usage: scripts/benchmark glm [--rows N] [--columns P] [--family NAME] [--rounds R]
"""

import argparse

import numpy as np
import statsmodels.api as sm
import torch
from threadpoolctl import threadpool_limits

from scripts.benchmarks.timing import race, report
from torchls import stats

FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}


def make_data(family: str, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and Gaussian columns, with a linear predictor of variance about 1."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    X[:, 0] = 1
    eta = X @ rng.standard_normal(columns) / np.sqrt(columns)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.logistic(size=rows) < eta
    return X, y.astype(float)


def compare(family: str, rows: int, columns: int, rounds: int) -> None:
    X, y = make_data(family, rows, columns)
    results = {}

    def ours() -> None:
        fit = stats.glm(X, y, family)
        results["ours"] = np.concatenate([fit.params.numpy(), fit.bse.numpy()])

    def theirs() -> None:
        fit = sm.GLM(y, X, FAMILIES[family]()).fit()
        results["theirs"] = np.concatenate([fit.params, fit.bse])

    times = race({"ours": ours, "theirs": theirs}, rounds)
    report(f"{family}, {rows:,} x {columns}", times["ours"], "statsmodels", times["theirs"])
    difference = np.abs(results["ours"] / results["theirs"] - 1).max()
    print(f"  largest relative difference in params and bse: {difference:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=50)
    parser.add_argument("--family", choices=FAMILIES)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with threadpool_limits(torch.get_num_threads()):
        for family in [options.family] if options.family else FAMILIES:
            compare(family, options.rows, options.columns, options.rounds)


if __name__ == "__main__":
    main()
