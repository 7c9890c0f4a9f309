"""Diagnostic plots of a linear fit."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from torch import Tensor

from torchls.stats._influence import Influence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELLED_ROWS = 3


def diagnostic_figure(
    influence: Influence, fitted: Tensor, columns: Mapping[str, Tensor]
) -> "Figure":
    """One scatter plot a panel, with the rows of largest Cook's distance numbered."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib; pip install 'torchls[plot]'") from error

    resid = influence.resid_studentized_internal
    quantiles = influence.qq()[0][resid.argsort().argsort()]  # back in the order of the rows
    label = "Studentized residual"
    # Each panel: the x label and values, the y label and values, a reference line's slope.
    panels = [
        ("Fitted value", fitted, label, resid, 0),
        ("Normal quantile", quantiles, label, resid, 1),
        ("Fitted value", fitted, "Root of |studentized residual|", resid.abs().sqrt(), None),
        ("Leverage", influence.hat_matrix_diag, label, resid, 0),
        *((name, values, label, resid, 0) for name, values in columns.items()),
    ]
    notable = influence.cooks_distance.distance.argsort(descending=True)[:_LABELLED_ROWS].tolist()
    height = math.ceil(len(panels) / 2)
    figure = pyplot.figure(figsize=(9, 3.4 * height), layout="constrained")
    for place, (x_label, x, y_label, y, slope) in enumerate(panels, start=1):
        axes = figure.add_subplot(height, 2, place, xlabel=x_label, ylabel=y_label)
        across, up = x.numpy(force=True), y.numpy(force=True)
        axes.scatter(across, up, s=12, alpha=0.7)
        if slope is not None:
            centre = float(across.mean())
            axes.axline((centre, slope * centre), slope=slope, color="gray", linewidth=0.8)
        for row in notable:
            axes.annotate(str(row), (across[row], up[row]), fontsize=8)
    return figure
