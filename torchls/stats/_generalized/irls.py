"""The likelihood of a one-response GLM, and where to start maximising it."""

import dataclasses
import math
from functools import cached_property

import torch
from torch import Tensor

from torchls._core.gram import gram
from torchls.errors import InputError, NoSolutionError, RankError
from torchls.stats._generalized.families import Family
from torchls.stats._generalized.newton import Likelihood, Optimum, maximize
from torchls.stats._inference.factor import full_rank_factor

# A large problem starts from a rough fit of every 16th row, if that has 100 rows a column.
_THINNING = 16
_ROWS_PER_COLUMN = 100
_ROUGH_STEPS, _ROUGH_TOLERANCE = 15, 1e-2
# Fisher scoring can crawl under a link that is not canonical, so Newton's method takes over.
_SCORING_STEPS = 30
# A predictor this close to the end of its range, relative to the largest, is on it.
_EDGE = 1e-8


@dataclasses.dataclass(frozen=True)
class GLMLikelihood(Likelihood):
    """The data and the family. `observed` takes Newton's steps in place of Fisher scoring's."""

    y: Tensor
    weights: Tensor
    family: Family
    observed: bool = False

    def fit(self, start: Tensor | None, max_steps: int, tolerance: float) -> Optimum:
        if start is None:
            start = self._start()
        elif not self._is_valid(start):
            raise InputError("start_params give means outside the family's range; change them")
        first_steps = max_steps if self.observed else min(max_steps, _SCORING_STEPS)
        optimum = maximize(self, start, first_steps, tolerance)
        if not (optimum.converged or optimum.steps == max_steps or self._is_on_edge(optimum.eta)):
            newton = dataclasses.replace(self, observed=True)
            rest = maximize(newton, optimum.params, max_steps - optimum.steps, tolerance)
            optimum = rest._replace(steps=optimum.steps + rest.steps)
        return optimum._replace(converged=optimum.converged and not self._is_on_edge(optimum.eta))

    def deviance(self, eta: Tensor) -> float:
        if not self.family.allows(torch.stack(torch.aminmax(eta))).all():
            return math.inf
        total = float(self.weights @ self.family.deviance(self.y, eta))
        return math.inf if math.isnan(total) else total

    def step(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        # IRLS regresses the working response on X. Regressing only the working residual gives
        # the change in the coefficients instead, so each step also refines away rounding errors.
        scores, working_weights = self._derivatives(eta)
        root = full_rank_factor(self.X, self.columns, working_weights)
        curvature = self._observed_root(eta, root) if self.observed else root
        return _solve(curvature, scores @ self.X), root

    def gains(self, move: Tensor) -> Tensor:
        return torch.where(self._escapes == 0, -move.abs(), self._escapes * move)

    def scores(self, optimum: Optimum) -> tuple[Tensor, Tensor]:
        """R of the observed information, and each row's score times its inverse."""
        root = self._observed_root(optimum.eta, optimum.information_root)
        scores = self.X * self._derivatives(optimum.eta)[0].unsqueeze(-1)
        return root, torch.linalg.solve_triangular(root, scores, upper=True, left=False)

    @cached_property
    def _escapes(self) -> Tensor:
        """+1 or -1 for a row that is fitted best as eta goes to that infinity, otherwise 0."""
        linked = self.family.link.forward(self.y)
        return torch.where(linked.isinf(), linked.sign(), 0)

    def _derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score, and its expected curvature: the IRLS weight."""
        mean, slope, variance = self.family.moments(eta)
        factor = self.weights * slope / variance
        return factor * self.family.residual(self.y, mean, eta), factor * slope

    def _observed_root(self, eta: Tensor, expected_root: Tensor) -> Tensor:
        """The root of the observed information, or where that is indefinite of the expected."""
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self._derivatives(eta)[0].sum(), eta)
        # In the basis where the expected information is I, forming products costs no digits.
        basis = torch.linalg.solve_triangular(expected_root, self.X, upper=True, left=False)
        observed = gram(basis, weights=-slopes, repeatable=False)
        correction, failed = torch.linalg.cholesky_ex(observed, upper=True)
        return expected_root if failed else correction @ expected_root

    def _start(self) -> Tensor:
        if len(self.X) >= _THINNING * _ROWS_PER_COLUMN * self.X.shape[1]:
            rough = self._rough_fit()
            if rough is not None:
                return rough
        means = self.family.starting_mean(self.y, self.weights)
        typical = self.family.link.forward(means.mean()).expand_as(means)
        eta = self.family.link.forward(means)
        eta = torch.where(self.family.allows(eta), eta, typical)
        if self.family.allows(eta).all():
            scores, weights = self._derivatives(eta)
            first = self._regress(weights * (eta - self.offset) + scores, weights)
            if self._is_valid(first):
                return first
            # That step left the range, so start from the mean: valid if there is an intercept.
            for shift in (self.offset.min(), self.offset.max()):
                level = self._regress(typical - shift, torch.ones_like(eta))
                if self._is_valid(level):
                    return level
        elif self.family.is_discrete and (self.y == 0).all():
            raise NoSolutionError("separation: y is all zeros, so no finite estimate exists")
        raise NoSolutionError(
            f"no starting point keeps the means inside the range of the {self.family.link.name} "
            "link; pass start_params, add an intercept, or choose another link"
        )

    def _rough_fit(self) -> Tensor | None:
        fields = ("X", "y", "weights", "offset")
        sample = {name: getattr(self, name)[::_THINNING].contiguous() for name in fields}
        try:
            rough = dataclasses.replace(self, **sample).fit(None, _ROUGH_STEPS, _ROUGH_TOLERANCE)
        except (RankError, NoSolutionError):  # a sample can miss the rows that a column needs
            return None
        return rough.params if rough.converged and self._is_valid(rough.params) else None

    def _is_on_edge(self, eta: Tensor) -> bool:
        """Whether a mean has stopped at 0 or 1. The score is not zero there, so inference fails."""
        low, high = torch.aminmax(eta)
        margin = _EDGE * torch.maximum(-low, high)
        is_inside = self.family.allows(torch.stack([low - margin, high + margin])).all()
        return self.family.is_discrete and not is_inside

    def _regress(self, weighted_target: Tensor, weights: Tensor) -> Tensor:
        return _solve(full_rank_factor(self.X, self.columns, weights), weighted_target @ self.X)

    def _is_valid(self, params: Tensor) -> bool:
        return self.deviance(self.X @ params + self.offset) < math.inf


def _solve(root: Tensor, gradient: Tensor) -> Tensor:
    return torch.cholesky_solve(gradient.unsqueeze(-1), root, upper=True).squeeze(-1)
