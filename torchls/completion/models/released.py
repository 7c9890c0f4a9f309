"""Brings the files, pickles and state dicts of formats 1 and 2 into today's form.

Those called the interactions `seen`, and held what are now submodules as plain objects, "parts".
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchls._core.sparse_rows import check_pattern, row_offsets
from torchls._core.storage import prefixed, take_prefixed
from torchls.completion.models.discounts import Discounts
from torchls.completion.models.ease import Ease
from torchls.completion.models.features import SideFeatures
from torchls.completion.models.history import History
from torchls.completion.models.neighbors import Neighbors
from torchls.completion.models.posterior import Posterior
from torchls.completion.models.time_effects import TimeEffects

# Each part's name then, and its name and class now.
_PARTS: dict[str, tuple[str, type[nn.Module]]] = {
    "discounts": ("discounts", Discounts),
    "neighbors": ("neighbors", Neighbors),
    "ease": ("ease", Ease),
    "user_features": ("user_features", SideFeatures),
    "item_features": ("item_features", SideFeatures),
    "time_effects": ("time_effects", TimeEffects),
    "spread": ("posterior", Posterior),
}
_RENAMED = {"to_guesses": "to_cold_start", "rules": "columns"}


class Part:
    """What any part unpickles as."""


@dataclass
class Seen:
    """User u rated the item rows `columns[offsets[u]:offsets[u + 1]]`."""

    offsets: Tensor
    columns: Tensor
    item_counts: Tensor | None = None
    values: Tensor | None = None  # NaN where unknown
    weights: Tensor | None = None
    dropped: Tensor | None = None  # marked held-out pairs, and ratings that a fold-in left out

    def tensors(self, num_items: int) -> dict[str, Tensor]:
        """As `History.tensors`."""
        check_pattern("seen items", self.offsets, self.columns, (len(self.offsets) - 1, num_items))
        values = torch.tensor([torch.nan], device="cpu") if self.values is None else self.values
        columns = {"item_rows": self.columns, "values": values, "weights": self.weights}
        found = {name: each for name, each in columns.items() if each is not None}
        tensors = {"item_counts": self.columns.bincount(minlength=num_items)}
        if self.dropped is None:
            return tensors | prefixed("ratings", found | {"offsets": self.offsets})
        dropped = self.dropped.expand(len(self.columns))
        tables = {"ratings": ~dropped, "set_aside": dropped & ~values.isnan(), "excluded": dropped}
        for name, kept in tables.items():
            if kept.any():
                keys = ["item_rows"] if name == "excluded" else found
                tensors |= {f"{name}.{key}": found[key].expand(len(kept))[kept] for key in keys}
                tensors[f"{name}.offsets"] = row_offsets(kept.long())[self.offsets]
        return tensors


def upgrade_file(
    tensors: dict[str, Tensor], info: dict[str, Any], version: int
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    kind, seen = "factorization" if version == 1 else info["model"], take_prefixed("seen", tensors)
    if kind != "factorization":  # its one part was the model itself
        own = [name for name in tensors if "_ids." not in name]
        tensors |= prefixed(kind, {name: tensors.pop(name) for name in own})
        info = info | {kind: {key: info[key] for key in info.keys() & {"rule", "weight", "reg"}}}
    components = {}
    for part, (name, cls) in _PARTS.items():
        if (own_tensors := take_prefixed(part, tensors)) or part in info:
            tensors |= prefixed(name, {_renamed(key): each for key, each in own_tensors.items()})
            components[name] = {"type": cls.__name__, "settings": info.get(part, {}) | _side(part)}
    ids = tensors.get("item_ids.integers")
    num_items = len(tensors["item_ids.offsets"]) - 1 if ids is None else len(ids)
    tensors |= prefixed("interactions", Seen(**seen).tensors(num_items))
    model = "factorization" if kind == "factorization" else "recommender"
    return tensors, {"recipe": None} | info | {"model": model, "components": components}


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Of a model's attributes. Today's are left as they are."""
    if "_seen" not in state:
        return state
    state, sizes = dict(state), (len(state["user_ids"]), len(state["item_ids"]))
    state["interactions"] = History.from_tensors(*sizes, state.pop("_seen").tensors(sizes[1]))
    parts = state.pop("_parts", {"spread": state.pop("_spread", None)})
    fields = {name: dict(vars(part)) for name, part in parts.items() if part is not None}
    if "_objective" in state:
        state["objective"] = state.pop("_objective")
    else:  # its one part was the model itself
        kind, key = ("ease", "reg") if "_reg" in state else ("neighbors", "rule")
        fields[kind], state["_buffers"] = state["_buffers"] | {key: state.pop(f"_{key}")}, {}
    for part, own in fields.items():
        name, cls = _PARTS[part]
        own = {_renamed(key): each for key, each in own.items()} | _side(part)
        if "rule" in own:
            own["rule"] = own["rule"]._asdict()
        state["_modules"][name] = TimeEffects.of(**own) if cls is TimeEffects else cls(**own)
    return state


def upgrade_state_dict(state: dict[str, Any], prefix: str, buffers: dict[str, Tensor]) -> None:
    """An item-to-item model's buffers were its own, and a factorization's parts were left out."""
    for name, tensor in buffers.items():
        if (key := prefix + name.partition(".")[2]) in state:
            state[prefix + name] = state.pop(key)
        elif f"{prefix}scale" in state:
            state.setdefault(prefix + name, tensor)


def _renamed(key: str) -> str:
    """The tensors of a level of time effects were "0.keys" and so on."""
    level, dot, name = key.rpartition(".")
    return f"{name}_{level}" if dot else _RENAMED.get(name, name)


def _side(part: str) -> dict[str, str]:
    return {"side": part.removesuffix("_features")} if part.endswith("_features") else {}
