"""Ridge regression of a table of rows, [rows, 1 + rank], on what is known about them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import gram, product
from torchls._core.sparse_rows import SparseRows, sparse_product
from torchls._core.tensors import sent_to
from torchls.completion.models.prior import draw_variance
from torchls.data.internal import FeatureMatrix
from torchls.kernels.dense import one_thread

_PARTS = (slice(0, 1), slice(1, None))  # the biases and the factors have separate penalties
_FIRST_PENALTY, _LEAST_PENALTY = 4.0, 1e-2
# A penalty's Gamma prior. With a rate of 1, useless features could not be shrunk far enough.
_SHAPE, _RATE = 1.0, 0.02
_CG_STEPS, _ROUNDS = 3, 6
_GRAM_ROWS = 2**15


class Fit(NamedTuple):
    coefficients: Tensor  # [features, 1 + rank]
    variances: np.ndarray  # [1 + rank], of the rows about what their features predict
    squares: np.ndarray  # [1 + rank]: the least squares' minimum, penalties included


class Regression:
    """A coefficient's prior variance is its column's variance over its group's penalty.

    The first `fixed_groups` keep a penalty of 1. Dense features are solved exactly, and sparse ones
    by conjugate gradients from their last solution, each given the others.
    """

    def __init__(
        self, matrix: FeatureMatrix, weights: Tensor, width: int, fixed_groups: int = 1
    ) -> None:
        """`weights` [rows] are on the CPU, and are 0 for rows that are to be left out."""
        self.matrix, self._fixed_groups = matrix, fixed_groups
        self._count = float(weights.double().numpy().sum())
        self._weights = weights.to(matrix.dense).unsqueeze(1)
        self._gram = np.zeros((matrix.dense.shape[1],) * 2)
        for rows, own in zip(
            matrix.dense.split(_GRAM_ROWS), weights.split(_GRAM_ROWS), strict=True
        ):
            self._gram += gram(rows.cpu().double(), weights=own.double()).numpy()
        groups = int(matrix.groups.max()) + 1
        self.penalties = torch.full((groups, 2), _FIRST_PENALTY, dtype=torch.float64, device="cpu")
        self.penalties[:fixed_groups] = 1
        self.last_sparse = matrix.dense.new_zeros(len(matrix.groups) - len(self._gram), width)
        if not matrix.is_dense:
            self._transposed = _transposed(matrix.sparse, len(self.last_sparse))
            squared = self._transposed._replace(values=self._transposed.values.square())
            self._diagonal = sparse_product(squared, self._weights)

    @property
    def adapts(self) -> bool:
        """Whether it has any penalty to infer."""
        return len(self.penalties) > self._fixed_groups

    def solved(self, table: Tensor) -> Fit:
        """The fit for these penalties. Nothing changes."""
        sparse = torch.zeros_like(self.last_sparse)
        for _ in range(1 if self.matrix.is_dense else _ROUNDS):
            fit = self._step(table, sparse)
        return fit

    def drawn(self, table: Tensor, random: np.random.Generator, generator: torch.Generator) -> Fit:
        """A Gibbs step for the variances, the coefficients and then the penalties."""
        fit = self._step(table, self.last_sparse, random, generator)
        if self.adapts:
            squares = self._by_group(_on_host(fit.coefficients) ** 2 / fit.variances)
            counts = self._by_group(np.ones(fit.coefficients.shape))
            self._set_penalties(random.standard_gamma(_SHAPE + counts / 2) / (_RATE + squares / 2))
        return fit

    def most_likely(self, table: Tensor) -> Tensor:
        """The coefficients under the penalties that make the table most likely (MacKay, 1992)."""
        self._set_penalties(np.full(self.penalties.shape, _FIRST_PENALTY))
        sparse = torch.zeros_like(self.last_sparse)
        for _ in range(_ROUNDS):
            fit = self._step(table, sparse)
            pooled = np.array([fit.squares[part].mean() for part in _PARTS]) / self._count
            variances = _for_columns(pooled.clip(min=np.finfo(np.float32).tiny), table.shape[1])
            squares = self._by_group(_on_host(fit.coefficients) ** 2 / variances)
            counts = self._by_group(_for_columns(self._determined(), table.shape[1]))
            self._set_penalties((_SHAPE + counts / 2) / (_RATE + squares / 2))
        return self._step(table, sparse).coefficients

    def _step(
        self,
        table: Tensor,
        sparse: Tensor,
        random: np.random.Generator | None = None,
        generator: torch.Generator | None = None,
    ) -> Fit:
        """The dense coefficients, and then the `sparse` ones, in place."""
        matrix, penalties = self.matrix, self.penalties.numpy()[self.matrix.groups]
        targets = table if matrix.is_dense else table - sparse_product(matrix.sparse, sparse)
        sums = [gram(matrix.dense, targets * self._weights), gram(self._weights, targets.square())]
        products, (squares,) = np.split(_on_host(torch.cat(sums)), [-1])
        lowers = self._cholesky_factors(penalties)
        whitened = _substituted(lowers, products, upper=False)
        squares = np.maximum(squares - np.square(whitened).sum(0), 0)
        sparse_penalties = _for_columns(penalties[len(self._gram) :], len(squares))
        if not matrix.is_dense:
            squares += (sparse_penalties * _on_host(sparse) ** 2).sum(0)
        variances = draw_variance(squares, self._count + (len(sparse) if random else 0), random)
        if random is not None:
            whitened += random.standard_normal(whitened.shape) * np.sqrt(variances)
        dense = sent_to(table, _substituted(lowers.mT, whitened, upper=True))
        if matrix.is_dense:
            return Fit(dense, variances, squares)

        residuals = (targets - product(matrix.dense, dense)) * self._weights
        on_device = sent_to(table, sparse_penalties)
        pull = -on_device * sparse
        if generator is not None:  # noisy targets and a noisy prior make the solution a draw
            spreads = sent_to(table, np.sqrt(variances))
            for noisy, weights in [(residuals, self._weights), (pull, on_device)]:
                noise = torch.empty_like(noisy).normal_(generator=generator)
                noisy += noise * weights.sqrt() * spreads
        self._descend(sparse, pull + sparse_product(self._transposed, residuals), on_device)
        return Fit(torch.cat([dense, sparse]), variances, squares)

    def _descend(self, sparse: Tensor, residual: Tensor, penalties: Tensor) -> None:
        """Preconditioned conjugate gradients. One step is exact for a single category."""
        ones, tiny = torch.ones_like(self._diagonal), torch.finfo(sparse.dtype).tiny
        direction = residual / (self._diagonal + penalties)
        norm = gram(ones, residual * direction)
        for _ in range(_CG_STEPS):
            fitted = sparse_product(self.matrix.sparse, direction) * self._weights
            change = sparse_product(self._transposed, fitted) + penalties * direction
            step = norm / gram(ones, direction * change).clamp(min=tiny)
            sparse += step * direction
            residual = residual - step * change
            scaled = residual / (self._diagonal + penalties)
            previous, norm = norm, gram(ones, residual * scaled)
            direction = scaled + norm / previous.clamp(min=tiny) * direction

    def _cholesky_factors(self, penalties: np.ndarray) -> Tensor:
        """[2, dense, dense]. NumPy's idle threads would take the cores from the next kernel."""
        matrices = np.stack([self._gram + np.diag(own) for own in penalties[: len(self._gram)].T])
        with one_thread():
            return torch.linalg.cholesky(torch.from_numpy(matrices))

    def _determined(self) -> np.ndarray:
        """[features, 2]: how far the rows, and not the penalty, decide each coefficient."""
        penalties = self.penalties.numpy()[self.matrix.groups]
        with one_thread():
            inverses = torch.cholesky_inverse(self._cholesky_factors(penalties))
        spreads = inverses.numpy().diagonal(axis1=1, axis2=2).T
        if not self.matrix.is_dense:
            spreads = np.vstack(
                [spreads, 1 / (_on_host(self._diagonal) + penalties[len(spreads) :])]
            )
        return 1 - penalties * spreads

    def _by_group(self, numbers: np.ndarray) -> np.ndarray:
        """[groups, 2], the sums of [features, 1 + rank]."""
        return np.column_stack(
            [np.bincount(self.matrix.groups, numbers[:, part].sum(1)) for part in _PARTS]
        )

    def _set_penalties(self, penalties: np.ndarray) -> None:
        free = slice(self._fixed_groups, None)
        self.penalties.numpy()[free] = penalties[free].clip(min=_LEAST_PENALTY)


def _substituted(triangles: Tensor, right: np.ndarray, *, upper: bool) -> np.ndarray:
    """Solves for the biases' column with the first matrix, and for the others with the second."""
    with one_thread():
        return np.hstack(
            [
                torch.linalg.solve_triangular(
                    each, torch.from_numpy(right[:, part]), upper=upper
                ).numpy()
                for each, part in zip(triangles, _PARTS, strict=True)
            ]
        )


def _for_columns(pairs: np.ndarray, width: int) -> np.ndarray:
    """[any, width], from a number for the biases and one for the factors."""
    return np.repeat(pairs, [1, width - 1], axis=-1)


def _transposed(rows: SparseRows, num_columns: int) -> SparseRows:
    columns, order = rows.columns.sort(stable=True)
    bounds = torch.arange(num_columns + 1, dtype=columns.dtype, device=columns.device)
    owners = torch.repeat_interleave(rows.offsets.diff()).int()
    return SparseRows(torch.searchsorted(columns, bounds), owners[order], rows.values[order])


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()
