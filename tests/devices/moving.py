import dataclasses

import torch


def moved(value, device):
    """A tensor, or a dataclass or named tuple with its tensors, on another device."""
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if dataclasses.is_dataclass(value):
        fields = {name: moved(field, device) for name, field in vars(value).items()}
        return dataclasses.replace(value, **fields)
    if hasattr(value, "_make"):
        return value._make(moved(part, device) for part in value)
    return value
