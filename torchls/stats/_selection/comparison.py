"""Choosing between models, by information criteria or by held-out error."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls.errors import InputError
from torchls.stats._inference.criteria import CRITERIA
from torchls.stats._inference.fit import Fit
from torchls.stats._inference.laws import seeded
from torchls.stats._inference.table import Table
from torchls.stats._linear.ols import ols
from torchls.stats._reading.arrays import ArrayLike, as_vector
from torchls.stats._reading.columns import read_data


def compare(fits: Mapping[str, Fit]) -> Table:
    """A table of "llf", "aic", "aicc", "bic" and "hqic", with a row for each labelled fit.

    The fits come from `ols` or `glm`, and need not be nested. Fits to different responses are
    refused, since their criteria say nothing about each other.
    """
    models = list(fits.values()) if isinstance(fits, Mapping) else []
    if not models or not all(isinstance(model, Fit) for model in models):
        raise InputError("fits must map labels to results of ols or glm, as in {'small': fit}")
    for model in models:
        models[0]._check_same_data(model)
    measures = {
        name: torch.stack([getattr(model, name) for model in models]) for name in ("llf", *CRITERIA)
    }
    return Table(list(map(str, fits)), measures)


def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    fit: Callable[..., Any] = ols,
    *,
    folds: int = 5,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    seed: int = 0,
) -> Tensor:
    """The mean error of predicting each row from the other folds, a scalar.

    For leave-one-out with `ols`, `get_influence().resid_press` needs no refitting.

    Args:
        X: (n, p).
        y: (n,), numbers.
        fit: called with the tensors of the training rows; returns anything with `predict(X)`.
            For instance `functools.partial(glm, family="poisson")`.
        folds: from 2 to n. Rows are dealt to the folds at random, by `seed`.
        weights: (n,), handed to `fit`. They also weight the mean.
        offset: (n,), handed to `fit` and to `predict`.
        loss: maps predictions and responses to each row's error (m,). Default: squared error.
    """
    design, response, columns = read_data(X, y, weights=weights, offset=offset)
    design, response = design.to(columns.dtype), response.to(columns.dtype)
    size = len(design)
    check_integer("folds", folds, 2, size)
    given = {"weights": weights, "offset": offset}
    by_row = {
        name: as_vector(name, values, size, design)
        for name, values in given.items()
        if values is not None
    }
    fold_of_row = (torch.randperm(size, generator=seeded(seed)) % folds).to(design.device)
    errors = torch.empty_like(response)
    for fold in range(folds):
        held = fold_of_row == fold
        options = {name: values[~held] for name, values in by_row.items()}
        model = fit(design[~held], response[~held], **options)
        options = {} if offset is None else {"offset": by_row["offset"][held]}
        predicted = model.predict(design[held], **options)
        errors[held] = (loss or _squared_error)(predicted, response[held])
    shares = by_row.get("weights", torch.ones_like(errors))
    return errors @ shares / shares.sum()


def _squared_error(predicted: Tensor, response: Tensor) -> Tensor:
    if predicted.shape != response.shape:
        raise InputError("squared error needs one prediction a row; pass a loss for this model")
    return (predicted - response).square()
