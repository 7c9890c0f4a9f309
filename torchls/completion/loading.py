"""Opens a model file: the model, and the trainer that `Auto` chose for it."""

from typing import Any

import torch

from torchls._core.forks import check_threads
from torchls._core.storage import StrPath
from torchls.completion import trainers
from torchls.completion.models.factorization import read_model
from torchls.completion.models.recommender import Device
from torchls.completion.training import Trainer

_DTYPES = {str(dtype): dtype for dtype in (torch.float32, torch.float64)}


def load(path: StrPath, *, device: Device = "cpu") -> Any:
    """The `Recommender` that `save` wrote, of whichever kind, on `device`. Nothing is unpickled.

    Raises:
        StoredFileError: The file is truncated, altered, of a newer format, or no model.
    """
    check_threads()
    return read_model(path, restored_trainer).to(device)


def restored_trainer(method: str, settings: dict[str, Any]) -> Trainer:
    """Undoes `stored_trainer`."""
    kinds = {name: getattr(trainers, name) for name in trainers.__all__}
    settings = {name: tuple(v) if isinstance(v, list) else v for name, v in dict(settings).items()}
    if "dtype" in settings:
        settings["dtype"] = _DTYPES[settings["dtype"]]
    return kinds[method](**settings)
