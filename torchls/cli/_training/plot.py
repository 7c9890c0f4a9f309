"""Learning curves, and the windows of a backtest."""

import importlib.util
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchls.cli._options import UsageError
from torchls.cli._output import as_date

_FORMATS = ("png", "svg", "pdf", "jpg")
_AXIS_LABELS = {"rmse": "RMSE", "loss": "loss", "ndcg": "NDCG@10"}
_MOST_TICKS = 5


def check_can_plot(path: str) -> None:
    if _format(path) not in _FORMATS:
        raise UsageError(f"--plot {path} must end in one of .{', .'.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError("--plot needs matplotlib; install torchls with its extra 'plot'")


def plot_history(history: Sequence[Mapping[str, float]], title: str, path: str) -> None:
    """One panel for each kind of metric, with its training and validation curves."""
    from matplotlib.ticker import MaxNLocator

    if not history or set(history[0]) <= {"epoch", "seconds"}:
        warnings.warn(f"this model has no epochs, so {path} was not drawn", stacklevel=1)
        return
    curves = [name.split("_", 1) for name in history[0] if name.startswith(("train_", "valid_"))]
    epochs = [epoch["epoch"] for epoch in history]
    with _panels(list(dict.fromkeys(kind for _, kind in curves)), title, path) as panels:
        for part, kind in curves:
            values = [epoch[f"{part}_{kind}"] for epoch in history]
            panels[kind].plot(epochs, values, ".-", label=part)
        for kind, panel in panels.items():
            panel.set(xlabel="epoch", ylabel=_AXIS_LABELS.get(kind, kind))
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))


def plot_backtest(
    windows: Sequence[Mapping[str, float]], labels: Mapping[str, str], title: str, path: str
) -> None:
    """One panel for each metric in `labels`, with the model and the baselines over the windows."""
    import numpy as np

    from torchls.completion.ranking.report import contenders

    places = np.arange(len(windows))
    columns = {name: np.array([window[name] for window in windows]) for name in windows[0]}
    starts = [as_date(since).replace(" ", "\n") for since in columns["since"]]
    step = -(-len(windows) // _MOST_TICKS)
    with _panels(list(labels), title, path) as panels:
        for metric, panel in panels.items():
            lines = contenders(windows[0], metric)
            for number, (prefix, label) in enumerate(lines.items()):
                name, shift = prefix + metric, 0.04 * (number - (len(lines) - 1) / 2)
                means, bars = columns[name], None
                if f"{name}_low" in columns:
                    bars = [means - columns[f"{name}_low"], columns[f"{name}_high"] - means]
                style = ".--" if prefix else "o-"
                panel.errorbar(places + shift, means, bars, fmt=style, capsize=3, label=label)
            intervals = ", with 95% intervals" * (f"{metric}_low" in columns)
            panel.set(xlabel="start of the window (UTC)", ylabel=labels[metric] + intervals)
            panel.set_xlim(-0.4, len(windows) - 0.6)
            panel.set_xticks(places[::step], starts[::step])


@contextmanager
def _panels(names: list[str], title: str, path: str) -> Iterator[dict[str, Any]]:
    """Axes side by side, which get their legends and are saved once they are drawn."""
    from matplotlib.figure import Figure

    from torchls._core.storage import atomic_write

    figure = Figure(figsize=(6 * len(names), 4), layout="constrained")
    figure.suptitle(title)
    yield dict(zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True))
    for panel in figure.axes:
        panel.legend()
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=_format(path), dpi=150)


def _format(path: str) -> str:
    return Path(path).suffix.removeprefix(".").lower()
