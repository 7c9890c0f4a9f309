"""The entry point for generalized linear models."""

import warnings
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchls._core.checks import check_choice, check_integer
from torchls.errors import ConvergenceWarning, InputError
from torchls.stats._generalized.families import Family, find_family
from torchls.stats._generalized.fit import GLMFit
from torchls.stats._generalized.irls import GLMLikelihood
from torchls.stats._generalized.multinomial import MultinomialFit, fit_multinomial
from torchls.stats._inference.factor import check_tall
from torchls.stats._inference.sandwich import read_sandwich
from torchls.stats._reading.arrays import (
    ArrayLike,
    as_tensor,
    as_vector,
    as_weights,
    check_positive,
    require,
)
from torchls.stats._reading.rows import read_rows


@overload
def glm(
    X: ArrayLike, y: ArrayLike, family: Literal["multinomial"], **options: Any
) -> MultinomialFit: ...
@overload
def glm(*, family: Literal["multinomial"], **options: Any) -> MultinomialFit: ...
@overload
def glm(
    X: ArrayLike = None, y: ArrayLike = None, family: str = "gaussian", **options: Any
) -> GLMFit: ...


# Newton's method needs autograd, whatever mode the caller is in.
@torch.inference_mode(False)  # type: ignore[misc]
@torch.no_grad()
def glm(
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    family: str = "gaussian",
    *,
    formula: str | None = None,
    data: ArrayLike | None = None,
    missing: str = "raise",
    link: str | tuple[str, float] | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    alpha: float | None = None,
    scale: float | str | None = None,
    cov_type: str = "nonrobust",
    groups: ArrayLike | None = None,
    maxlags: int | None = None,
    method: str = "irls",
    start_params: ArrayLike | None = None,
    max_steps: int = 100,
    tolerance: float = 1e-10,
) -> GLMFit | MultinomialFit:
    """Fit a generalized linear model by maximum likelihood. The result carries no gradients.

    Collinear columns raise `RankError`, separation `NoSolutionError`, and a response outside the
    family's range `InputError`. Running out of steps gives a `ConvergenceWarning`.

    Args:
        X: (n, p) with n > p, used as given; see `add_constant`.
        y: (n,). Binomial: proportions, or (n, 2) successes and failures. Multinomial: labels
            (consecutive integers, or strings), or (n, K) counts.
        family: "gaussian", "binomial" (or "bernoulli"), "poisson", "gamma", "exponential",
            "inverse_gaussian", "negative_binomial" or "multinomial".
        formula: such as "y ~ age + city", in place of X and y. It adds an intercept and encodes
            categories, and the fit then predicts from frames. Needs the `formula` extra.
        data: the formula's data frame, or dict of columns. `weights`, `offset` and `groups` may
            name one of its columns.
        missing: "raise", or "drop" to leave out the rows with a gap in any value that is used.
        link: "identity", "log", "sqrt", "inverse", "inverse_squared", "logit", "probit",
            "cloglog", "loglog", "logc", "negative_binomial", ("power", a) or ("odds_power", a).
            The default is the family's canonical link, or log for the negative binomial.
        weights: (n,), positive: Var[y] = scale * V(mu) / weight. A binomial's number of trials.
        offset: (n,), added to X @ params. For an exposure, pass its log.
        alpha: the negative binomial's known dispersion, V = mu + alpha mu^2. Default 1.
        scale: a known dispersion, or "X2" for Pearson's estimate. The default is 1 for discrete
            and exponential responses, and otherwise "X2".
        cov_type: "nonrobust", "HC0", "cluster" or "HAC", as for `ols`. The last three use the
            observed information, and hold even if the family's variance is wrong.
        groups: (n,), each row's cluster, for "cluster". Labels may be of any kind.
        maxlags: for "HAC", which takes the rows in order. Default 4 (n / 100)^(2/9), rounded down.
        method: "irls" (Fisher scoring), or "newton" for steps by the observed Hessian, which
            also finish a slow IRLS. Nonrobust standard errors use the expected information.
        start_params: (p,), where to start.
        max_steps: the most iterations.
        tolerance: stop once a step changes the linear predictor by this share of its size.

    Example:
        >>> X, exposure = torch.randn(500, 1), torch.rand(500) + 1
        >>> counts = torch.poisson(exposure * (2 + X[:, 0]).exp())
        >>> fit = glm(torchls.stats.add_constant(X), counts, "poisson", offset=exposure.log())
        >>> fit.params.round()
        tensor([2., 1.])
    """
    check_choice("method", method, ["irls", "newton"])
    check_integer("max_steps", max_steps, 1)
    check_positive("tolerance", tolerance)
    if alpha is not None and "negative_binomial" not in (family, link):
        raise InputError("alpha is the negative binomial's dispersion; leave it out")
    if family == "multinomial" and any(x is not None for x in (link, offset, scale, start_params)):
        raise InputError("the multinomial family takes no link, offset, scale or start_params")

    fit: GLMFit | MultinomialFit
    by_row = {"weights": weights, "offset": 0 if offset is None else offset, "groups": groups}
    with read_rows(X, y, formula, data, missing, **by_row) as (design, columns, given, is_kept):
        design, (size, width) = design.detach(), design.shape
        check_tall(size, width)
        sandwich = read_sandwich(cov_type, ["HC0"], given["groups"], maxlags, design)
        y, weights = given["y"], as_weights(given["weights"], size, design).detach()
        if family == "multinomial":
            fit = fit_multinomial(design, y, weights, columns, max_steps, tolerance, sandwich)
        else:
            chosen = find_family(family, link, 1.0 if alpha is None else alpha)
            known_scale = _known_scale(scale, chosen)
            response, trials = _read_response(y, chosen, design)
            shift = as_vector("offset", given["offset"], size, design, broadcast=True).clone()
            likelihood = GLMLikelihood(
                design, shift, columns, response, weights * trials, chosen, method != "irls"
            )
            if start_params is not None:
                start_params = as_vector("start_params", start_params, width, design)
            optimum = likelihood.fit(start_params, max_steps, tolerance)
            fit = GLMFit(likelihood, optimum, known_scale, sandwich)
    fit._is_kept = is_kept
    if not fit.converged:
        warnings.warn(
            f"the fit had not converged after {fit.steps} steps; raise max_steps, or use the "
            "default link if fitted means lie at the edge of their range",
            ConvergenceWarning,
            stacklevel=4,
        )
    return fit


def _known_scale(scale: float | str | None, family: Family) -> float | None:
    if scale is None:
        return family.scale
    if isinstance(scale, str):
        check_choice("scale, unless a number,", scale, ["X2"])
        return None
    check_positive("scale", scale)
    return float(scale)


def _read_response(y: ArrayLike, family: Family, X: Tensor) -> tuple[Tensor, Tensor | float]:
    """The response (n,), and the number of trials behind each row."""
    try:
        values = as_tensor("y", y, X.device).double()
    except InputError as error:
        if family.name != "binomial" or type(error) is not InputError or isinstance(y, Tensor):
            raise
        raise InputError(
            "y must be numbers or true and false; say which label is a success, as in "
            "y == 'yes', or in a formula \"I(y == 'yes') ~ age\""
        ) from error
    if family.name == "binomial" and values.shape == (len(X), 2):
        trials = values.sum(-1)
        is_count = (values >= 0).all(-1) & (trials > 0)
        require(is_count, "successes and failures must be counts, not both zero", "drop that row")
        return values[:, 0] / trials, trials
    response = as_vector("y", values, len(X), X).clone()
    family.check_response(response)
    return response, 1.0
