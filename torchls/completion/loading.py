"""Opens a model file: the model, and the trainer that `Auto` chose for it."""

from typing import Any

import torch

from torchls._core.forks import check_threads
from torchls._core.storage import StrPath
from torchls.completion import trainers
from torchls.completion.models import Recommender
from torchls.completion.models.base import files
from torchls.completion.models.recommender import Device
from torchls.completion.training import Trainer

_DTYPES = {str(dtype): dtype for dtype in (torch.float32, torch.float64)}


def load(path: StrPath, *, device: Device = "cpu") -> Any:
    """The `Recommender` that `save` wrote, of whichever kind, on `device`. Nothing is unpickled.

    Raises:
        StoredFileError: The file is truncated, altered, of a newer format, or no model.
    """
    check_threads()
    with files.reading_model(path) as (shared, tensors, info):
        kind = Recommender._kinds[shared.kind]
        model = kind._restored(len(shared.user_ids), len(shared.item_ids), tensors, info)
        model.recipe = None if shared.recipe is None else restored_trainer(**shared.recipe)
    model.user_ids, model.item_ids = shared.user_ids, shared.item_ids
    model._seen, model.history = shared.seen, shared.history
    return model.to(device)


def restored_trainer(method: str, settings: dict[str, Any]) -> Trainer:
    """Undoes `Trainer._stored`."""
    kinds = {name: getattr(trainers, name) for name in trainers.__all__}
    settings = {name: tuple(v) if isinstance(v, list) else v for name, v in dict(settings).items()}
    if "dtype" in settings:
        settings["dtype"] = _DTYPES[settings["dtype"]]
    return kinds[method](**settings)
