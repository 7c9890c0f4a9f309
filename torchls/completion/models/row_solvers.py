"""One solver for each objective: it finds a user's or an item's row with the other side fixed.

Training, fold-in, baskets and explanations all take their problem from here, so they cannot differ
in confidences, discounts or priors.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.forks import lazy
from torchls._core.gram import gram
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import SparseRows, row_sums, take_rows
from torchls.completion.models.cache import Cache
from torchls.completion.models.discounts import Discounts
from torchls.completion.models.features import SideFeatures
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.objective import Objective
from torchls.completion.models.posterior import Posterior
from torchls.completion.models.prior import as_table
from torchls.completion.models.time_effects import TimeEffects
from torchls.data.internal import blocks
from torchls.kernels import choose
from torchls.kernels.dense import eigh
from torchls.kernels.rows import RowProblem, Unknowns, solve_rows

# Above it, a short row is solved in the Gram matrix's eigenbasis, in O(length^3) and not O(rank^3).
LARGEST_DENSE_RANK = 128


@dataclass(frozen=True, eq=False)
class RowSolver:
    """For explicit ratings: ridge regression. It shares the model's tables and is cheap to make.

    `rows` hold raw values, and none is empty. `indices` are their row numbers in the model; without
    them the rows are visitors. The cost of a solve follows the entries, not the size of the tables.
    """

    objective: Objective
    tables: dict[Side, Unknowns]
    mean: Tensor
    scale: Tensor
    features: dict[Side, SideFeatures]
    history: History
    cache: Cache

    @lazy
    def scaling(self) -> tuple[float, float]:
        """Read once, since reading waits for a GPU."""
        return self.mean.item(), self.scale.item()

    def targets(self, values: Tensor) -> Tensor:
        """Ratings as the kernels take them."""
        return values

    def row_weight(self, side: Side, size: Any) -> Any:
        """What multiplies the weights of rows of this size, if anything."""
        return None

    def problem(
        self, side: Side, cg_steps: int = 0, fixed_gram: Tensor | None = None
    ) -> RowProblem:
        """Of one side's rows. Only implicit feedback needs the other side's Gram matrix."""
        objective, (fixed, fixed_biases, *_) = self.objective, self.tables[other(side)]
        penalty = objective.reg[SIDES.index(side)]
        return RowProblem(
            fixed=fixed,
            fixed_biases=fixed_biases,
            shift=self.scaling[0],
            scale=1 / self.scaling[1],
            penalty=penalty,
            penalty_per_entry=objective.reg_per_rating,
            bias_penalty=objective.bias_reg,
            # Without a penalty, only the exact solver finds a singular row's minimum-norm answer.
            cg_steps=cg_steps if penalty or objective.reg_per_rating else 0,
            nonnegative=objective.nonnegative,
        )

    def unknowns(self, side: Side) -> Unknowns:
        """All of a side's rows, for training to overwrite."""
        return self.tables[side]

    @full_precision
    def solve(self, side: Side, rows: SparseRows, indices: Tensor | None = None) -> Unknowns:
        """Exactly, and without changing the model."""
        return self._solve(side, *_gathered(self.problem(side), rows), self._centers(side, indices))

    def fold_in(self, side: Side, indices: Tensor, rows: SparseRows, change: Transaction) -> None:
        solution = self.solve(side, rows, indices)
        for table, solved in zip(self.tables[side][:2], solution[:2], strict=True):
            if table is not None and solved is not None:
                change.write(table, indices, solved)

    def contributions(self, user_row: int, rows: SparseRows, key: Tensor) -> Tensor:
        """What each rating adds to the score of the item with the factor `key`, in float64.

        With A the matrix of the user's normal equations, and z an item's factor, after a 1 if there
        are biases, a rating of item j adds its term of the right-hand side times z_j' A^-1 z_i
        (Hu, Koren and Volinsky, 2008).
        """
        problem = self.problem("user", fixed_gram=self._gram("item")[0])
        items = rows.columns.to(problem.fixed.device)
        design = torch.cat([problem.fixed[items], key[None]]).cpu().double()
        targets = (self.targets(rows.values).double() - problem.shift) * problem.scale
        weights = torch.ones_like(targets) if rows.weights is None else rows.weights.double()
        size = float(weights.sum())
        penalty = problem.penalty + problem.penalty_per_entry * size
        penalties = design.new_full([design.shape[1]], penalty)
        if problem.column_weights is not None:
            weights = weights * problem.column_weights[items].cpu()
            weights *= self.row_weight("user", size)
        if problem.fixed_biases is not None:
            targets -= problem.fixed_biases[items].cpu()
            design = torch.nn.functional.pad(design, (1, 0), value=1.0)
            penalties = torch.nn.functional.pad(penalties, (1, 0), value=problem.bias_penalty)
        rated, wanted, matrix, terms = design[:-1], design[-1], penalties.diag(), weights * targets
        if problem.shared_gram is not None:
            matrix += problem.shared_gram.cpu()
            weights, terms = terms.abs(), (1 + terms.abs()) * (terms > 0)
        found = terms * (rated @ _least_solution(matrix.addmm_(rated.T * weights, rated), wanted))
        if problem.shared_gram is not None and found.any():
            # Training ends with the items, so the stored factor is not quite this solution.
            gap = self.tables["user"].factors[user_row].cpu().double() @ wanted - found.sum()
            found += gap * found.abs() / found.abs().sum()
        return found

    def _gram(self, side: Side) -> tuple[Tensor | None, tuple[Tensor, Tensor] | None]:
        return None, None

    def _centers(self, side: Side, indices: Tensor | None) -> Tensor | None:
        if indices is None or side not in self.features:
            return None
        return self.features[side].centers[indices]

    def _solve(
        self, side: Side, problem: RowProblem, rows: SparseRows, centers: Tensor | None
    ) -> Unknowns:
        like, count = problem.fixed, len(rows.offsets) - 1
        unknowns = Unknowns(like.new_zeros(count, like.shape[1]), centers=centers)
        if problem.fixed_biases is not None:
            unknowns = unknowns._replace(biases=like.new_zeros(count))
        if problem.column_weights is not None:
            unknowns = unknowns._replace(row_weights=self.row_weight(side, row_sums(rows)).to(like))
        _solve_rows(rows._replace(values=self.targets(rows.values)), problem, unknowns)
        return unknowns


@dataclass(frozen=True, eq=False)
class ImplicitSolver(RowSolver):
    """A pair's confidence is 1 + alpha * |target| * weight * user discount * item discount."""

    discounts: Discounts | None

    def target(self, value: Any, functions: Any = math) -> Any:
        """For log confidence: of a number, or of a tensor if `functions` is torch."""
        unit = self.objective.log_unit
        return functions.copysign(functions.log1p(abs(value) / unit) / math.log(2), value)

    def targets(self, values: Tensor) -> Tensor:
        if self.objective.log_unit is None:
            return values
        found = values.new_empty(len(values))
        for block in blocks(len(values)):  # which keeps the temporary tensors small
            found[block] = self.target(values[block], torch)
        return found

    def row_weight(self, side: Side, size: Any) -> Any:
        return None if self.discounts is None else self.discounts.weight_for(side, size)

    def problem(
        self, side: Side, cg_steps: int = 0, fixed_gram: Tensor | None = None
    ) -> RowProblem:
        problem = super().problem(side, cg_steps)
        return replace(
            problem,
            scale=self.objective.alpha,
            shared_gram=gram(problem.fixed) if fixed_gram is None else fixed_gram,
            column_weights=None if self.discounts is None else self.discounts.weights(other(side)),
        )

    def unknowns(self, side: Side) -> Unknowns:
        weights = None if self.discounts is None else self.discounts.weights(side)
        return self.tables[side]._replace(row_weights=weights)

    @full_precision
    def solve(self, side: Side, rows: SparseRows, indices: Tensor | None = None) -> Unknowns:
        fixed_gram, eigenpairs = self._gram(other(side))
        whole, centers = self.problem(side, fixed_gram=fixed_gram), self._centers(side, indices)
        if not whole.penalized:  # a singular row is solved again, from the whole table
            return self._solve(side, whole, rows, centers)
        problem, rows = _gathered(whole, rows)
        if eigenpairs is None:
            return self._solve(side, problem, rows, centers)
        diagonal, basis = eigenpairs
        rotated = replace(problem, fixed=problem.fixed @ basis, shared_gram=diagonal)
        rotated = replace(rotated, cg_steps=1, exact_length=len(basis))
        rotated_centers = centers
        if centers is not None:
            rotated_centers = torch.cat([centers[:, :1], centers[:, 1:] @ basis], dim=1)
        factors = self._solve(side, rotated, rows, rotated_centers).factors @ basis.T
        if len(long := torch.nonzero(rows.offsets.diff() > len(basis))[:, 0]):
            centers = None if centers is None else centers[long]
            factors[long] = self._solve(side, problem, take_rows(rows, long), centers).factors
        return Unknowns(factors)

    def fold_in(self, side: Side, indices: Tensor, rows: SparseRows, change: Transaction) -> None:
        super().fold_in(side, indices, rows, change)
        if self.discounts is not None:
            weights = self.row_weight(side, row_sums(rows))
            change.write(self.discounts.weights(side), indices, weights)

    def _gram(self, side: Side) -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
        """The side's Gram matrix, and at a high rank its eigenvalues and eigenvectors."""
        table = self.tables[side].factors
        if side in self.features:  # as in training, cold-start rows are no negatives for anyone
            table = table * (self.history.all_counts(side) > 0).to(table).unsqueeze(1)

        def compute() -> tuple[Tensor, tuple[Tensor, Tensor] | None]:
            found = gram(table)
            if len(found) <= LARGEST_DENSE_RANK or not found.is_cpu or not found.isfinite().all():
                return found, None
            diagonal, basis = eigh(found)
            return found, (diagonal.clamp(min=0), basis)

        return self.cache.get(("gram", side), table, compute)


@dataclass(frozen=True, eq=False)
class BayesianSolver(RowSolver):
    """The posterior mean under the inferred priors, by the solve that a Gibbs sweep draws with."""

    posterior: Posterior
    time_effects: TimeEffects | None

    @full_precision
    def solve(self, side: Side, rows: SparseRows, indices: Tensor | None = None) -> Unknowns:
        prior = self.posterior.prior(side, rows, self._centers(side, indices))
        rows = rows._replace(weights=self.posterior.precisions(side, rows, indices))
        gathered, rows = _gathered(self.problem(side), rows)
        table, _ = prior.solve_posterior(
            lambda problem, unknowns: _solve_rows(rows, problem, unknowns),
            as_table(Unknowns(gathered.fixed, gathered.fixed_biases)),
            self.posterior.total_noise(),
            self.scaling,
        )
        return Unknowns(table[:, 1:], table[:, 0])

    def fold_in(self, side: Side, indices: Tensor, rows: SparseRows, change: Transaction) -> None:
        """Also estimates the rows' variances."""
        super().fold_in(side, indices, rows, change)
        posterior, partners = self.posterior, rows.columns.unique()
        sizes = row_sums(rows._replace(weights=posterior.precisions(side, rows, indices)))
        factors, biases, *_ = self.tables[other(side)]
        fixed = as_table(Unknowns(factors[partners], None if biases is None else biases[partners]))
        variances = posterior.prior(side, rows, None).rough_variances(
            sizes.to(fixed) / posterior.total_noise(), fixed.square().mean(0)
        )
        change.write(getattr(posterior, f"{side}_variances"), indices, variances)
        if self.time_effects is not None:
            self.time_effects.clear(side, indices, change)


def _solve_rows(rows: SparseRows, problem: RowProblem, unknowns: Unknowns) -> Tensor:
    return solve_rows(choose("auto", problem.fixed.device)[0], rows, problem, unknowns)


def _gathered(problem: RowProblem, rows: SparseRows) -> tuple[RowProblem, SparseRows]:
    """The same problem with one fixed row for each entry, if that is fewer. Kernels copy those."""
    if len(rows.columns) >= len(problem.fixed):
        return problem, rows
    index = rows.columns.to(problem.fixed.device)
    tables: dict[str, Any] = {
        name: table.index_select(0, index)
        for name in ("fixed", "fixed_biases", "column_weights")
        if (table := getattr(problem, name)) is not None
    }
    columns = torch.arange(len(index), dtype=torch.int32, device="cpu")
    return replace(problem, **tables), rows._replace(columns=columns)


def _least_solution(matrix: Tensor, vector: Tensor) -> Tensor:
    """The minimum-norm one, as a matrix without penalties may be singular."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or factor.diagonal().min() ** 2 < 1e-10 * matrix.diagonal().max():
        return torch.linalg.pinv(matrix, hermitian=True) @ vector
    return torch.cholesky_solve(vector.unsqueeze(1), factor).squeeze(1)
