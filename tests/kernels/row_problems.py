"""Random row problems, and their solutions by the dense formula in NumPy."""

import dataclasses

import numpy as np
import scipy.optimize
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.rows import RowProblem, Unknowns

KINDS = ["plain", "biased", "implicit"]
WEIGHTS = ["entry", "row", "column"]


def make(kind, rank, lengths, dtype=torch.float64, columns=50, seed=0, **settings):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(dtype)

    offsets = torch.tensor([0, *lengths]).cumsum(0)
    entries = int(offsets[-1])
    indices = torch.randint(columns, (entries,), generator=generator, dtype=torch.int32)
    fixed = normal(columns, rank) / rank**0.5
    problem = {"fixed": fixed, "scale": 0.7, "penalty": 0.5, "penalty_per_entry": 0.03}
    if kind == "implicit":
        problem |= {"shared_gram": fixed.T @ fixed}
    elif kind == "diagonal":
        fixed = problem["fixed"] = (fixed.double() @ torch.linalg.svd(fixed.double()).Vh.T).to(
            dtype
        )
        problem |= {"shared_gram": fixed.square().sum(0)}
    else:
        problem |= {"shift": 0.3}
    if kind == "biased":
        problem |= {"fixed_biases": normal(columns), "bias_penalty": 0.8}
    unknowns = Unknowns(
        normal(len(lengths), rank), normal(len(lengths)) if kind == "biased" else None
    )
    rows = SparseRows(offsets, indices, normal(entries).mul(2).round())  # zeros are values too
    return rows, RowProblem(**problem | settings), unknowns


def enrich(rows, problem, unknowns, extras):
    """With the weights that are named, some of which are zero, and with "centers"."""
    generator, dtype = torch.Generator().manual_seed(1), problem.fixed.dtype

    def weights(name, count):
        drawn = torch.rand(count, generator=generator, dtype=dtype).mul(3).sub(0.3).relu()
        return drawn if name in extras else None

    count, rank = unknowns.factors.shape
    centers = torch.randn(count, 1 + rank, generator=generator, dtype=dtype)
    return (
        rows._replace(weights=weights("entry", len(rows.columns))),
        dataclasses.replace(problem, column_weights=weights("column", len(problem.fixed))),
        unknowns._replace(
            row_weights=weights("row", count), centers=centers if "centers" in extras else None
        ),
    )


def clone(unknowns):
    return Unknowns(*(None if part is None else part.clone() for part in unknowns))


def stacked(unknowns):
    """[rows, (bias,) rank] in float64."""
    parts = [] if unknowns.biases is None else [unknowns.biases[:, None]]
    return torch.cat([*parts, unknowns.factors], dim=1).double().cpu().numpy()


def dense_solution(rows, problem, unknowns):
    """Each row's solution as `stacked` lays it out, and its squared error."""
    fixed = problem.fixed.double().numpy()
    biased = unknowns.biases is not None
    solutions, errors = [], []
    for row, start in enumerate(stacked(unknowns)):
        span = slice(*rows.offsets[row : row + 2].tolist())
        columns = rows.columns[span].numpy()
        targets = (rows.values[span].double().numpy() - problem.shift) * problem.scale
        if problem.fixed_biases is not None:
            targets -= problem.fixed_biases.double().numpy()[columns]
        design, weights = fixed[columns], np.ones(len(columns))
        if rows.weights is not None:
            weights *= rows.weights[span].numpy()
        size = weights.sum()
        if unknowns.row_weights is not None:
            weights *= float(unknowns.row_weights[row])
        if problem.column_weights is not None:
            weights *= problem.column_weights.numpy()[columns]
        if problem.shared_gram is not None:
            targets, weights = weights * targets, np.ones(len(columns))
            # Every column with preference 0; an entry takes that back and puts in its own.
            design = np.vstack([fixed, design, design])
            weights = np.concatenate([np.ones(len(fixed)), -weights, 1 + abs(targets)])
            targets = np.concatenate([np.zeros(len(fixed) + len(columns)), targets > 0])
        penalties = np.full(len(start), problem.penalty + problem.penalty_per_entry * size)
        if biased:
            design = np.hstack([np.ones((len(design), 1)), design])
            penalties[0] = problem.bias_penalty
        matrix = design.T @ (weights[:, None] * design) + np.diag(penalties)
        right_side = design.T @ (weights * targets)
        if unknowns.centers is not None:
            right_side += penalties * unknowns.centers[row, -len(start) :].double().numpy()
        is_empty = not len(columns) and unknowns.centers is None
        is_short = problem.exact_length and len(columns) <= problem.exact_length
        if problem.nonnegative:
            lower = np.where(np.arange(len(start)) < biased, -np.inf, 0)
            root = np.linalg.cholesky(matrix)
            solution = scipy.optimize.lsq_linear(
                root.T, np.linalg.solve(root, right_side), (lower, np.inf), "bvls", tol=1e-14
            ).x
        elif problem.cg_steps and not is_empty and not is_short:
            # Preconditioned CG is plain CG in other units.
            unit = (np.square(fixed).sum(0) + penalties) ** -0.5 if problem.diagonal else 1
            system = matrix * np.outer(unit, unit), right_side * unit, start / unit
            solution = unit * _conjugate_gradients(*system, biased, problem.cg_steps)
        else:
            solution = np.linalg.pinv(matrix, rcond=1e-11, hermitian=True) @ right_side
        if unknowns.noise is not None:
            noise = unknowns.noise[row, -len(start) :].double().numpy()
            solution += np.linalg.solve(np.linalg.cholesky(matrix).T, noise)
        solutions.append(solution)
        errors.append(weights @ (targets - design @ solution) ** 2)
    return np.array(solutions), np.array(errors)


def _conjugate_gradients(matrix, right_side, start, biased, steps):
    """By its definition: the best point in the Krylov space, with the bias always optimal."""
    if biased:
        ratio = matrix[1:, 0] / matrix[0, 0]
        reduced = matrix[1:, 1:] - np.outer(ratio, matrix[0, 1:])
        x = _conjugate_gradients(
            reduced, right_side[1:] - ratio * right_side[0], start[1:], 0, steps
        )
        return np.array([right_side[0] / matrix[0, 0] - ratio @ x, *x])
    residual = right_side - matrix @ start
    krylov = [residual / np.linalg.norm(residual)]
    for _ in range(steps - 1):
        krylov.append(matrix @ krylov[-1] / np.linalg.norm(matrix @ krylov[-1]))
    basis = np.linalg.qr(np.array(krylov).T)[0]
    return start + basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ residual)
