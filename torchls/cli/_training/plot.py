"""Learning curves."""

import importlib.util
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchls.cli._options import UsageError

_FORMATS = ("png", "svg", "pdf", "jpg")
_AXIS_LABELS = {"rmse": "RMSE", "loss": "loss", "ndcg": "NDCG@10"}


def check_can_plot(path: str) -> None:
    if _format(path) not in _FORMATS:
        raise UsageError(f"--plot {path} must end in one of .{', .'.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs matplotlib; install torchls with its extra 'plot'")


def plot_history(history: Sequence[Mapping[str, float]], title: str, path: str) -> None:
    """One panel for each kind of metric, with its training and validation curves."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from torchls._core.storage import atomic_write

    if not history or set(history[0]) <= {"epoch", "seconds"}:
        warnings.warn(f"this model has no epochs, so {path} was not drawn", stacklevel=1)
        return
    curves = [name.split("_", 1) for name in history[0] if name.startswith(("train_", "valid_"))]
    kinds = list(dict.fromkeys(kind for _, kind in curves))
    figure = Figure(figsize=(6 * len(kinds), 4), layout="constrained")
    figure.suptitle(title)
    panels = dict(zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True))
    epochs = [epoch["epoch"] for epoch in history]
    for part, kind in curves:
        panels[kind].plot(epochs, [epoch[f"{part}_{kind}"] for epoch in history], ".-", label=part)
    for kind, panel in panels.items():
        panel.set(xlabel="epoch", ylabel=_AXIS_LABELS.get(kind, kind))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend()
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=_format(path), dpi=150)


def _format(path: str) -> str:
    return Path(path).suffix.removeprefix(".").lower()
