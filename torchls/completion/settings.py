"""A trainer's settings as text: as JSON for a stored file, and as flags of `torchls train`."""

import dataclasses
import json
from typing import Any

import torch

# The settings that every trainer has.
SHARED = (
    "seed",
    "backend",
    "device",
    "dtype",
    "memory_budget",
    "distributed",
    "timeout",
    "progress",
)
# The flags that are not named after their setting: -k is the length of a list.
FLAG_NAMES = {"k": "links"}


def shared_settings(trainer: Any) -> dict[str, Any]:
    return {name: getattr(trainer, name) for name in SHARED}


def changed_settings(trainer: Any) -> dict[str, Any]:
    """Those that are not at their defaults: a method's own first, and the shared ones last."""
    fields = sorted(dataclasses.fields(trainer), key=lambda field: field.name in SHARED)
    values = ((field, getattr(trainer, field.name)) for field in fields)
    return {
        field.name: str(value) if isinstance(value, torch.device) else value
        for field, value in values
        if value != field.default
    }


def stored_trainer(trainer: Any) -> dict[str, Any]:
    if not type(trainer).__module__.startswith("torchls.completion.trainers."):
        raise ValueError(f"a recipe must be one of the trainers that Auto chooses, not {trainer!r}")
    return {"method": type(trainer).__name__, "settings": as_json(changed_settings(trainer))}


def as_json(settings: Any) -> Any:
    """With NumPy's numbers and torch's dtypes as JSON can hold them."""
    text = json.dumps(
        settings, default=lambda one: one.item() if hasattr(one, "item") else str(one)
    )
    return json.loads(text)


def as_flags(trainer: Any) -> str:
    """What `torchls train` needs to train like this."""
    flags = ["--method", type(trainer).__name__.replace("ImplicitALS", "implicit").lower()]
    for name, value in changed_settings(trainer).items():
        name = FLAG_NAMES.get(name, name).replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{name}" if value else f"--no-{name}")
        else:
            parts = value if isinstance(value, tuple) else [value]
            flags += [f"--{name}", ",".join(map(str, parts)).removeprefix("torch.")]
    return " ".join(flags)
