"""Runs a trainer for `train`, and says how it went."""

import argparse
import dataclasses
import os
import time
from typing import TYPE_CHECKING, Any

from torchls.cli._output import Console
from torchls.cli._training.held_out import Parts
from torchls.cli._training.trainers import method_name

if TYPE_CHECKING:
    from torchls.completion import Recommender, Trainer


def fit(
    trainer: "Trainer",
    parts: Parts,
    features: dict[str, Any],
    args: argparse.Namespace,
    console: Console,
) -> tuple["Recommender", dict[str, Any]]:
    """The model, and what --json reports of its training."""
    from torchls.completion.auto import narrated_by
    from torchls.completion.settings import as_flags

    resources = trainer._suited(parts.train, trainer._resources())
    method, backend, device = method_name(args), resources.backend, resources.device
    rank = f" at rank {trainer.rank}" if hasattr(trainer, "rank") else ""
    console.say(
        f"Training {method}{rank} on {len(parts.train):,} ratings ({backend} backend, {device})."
    )
    if args.checkpoint is not None and os.path.exists(args.checkpoint):
        console.say(f"Resuming from {args.checkpoint}.")
    start = time.perf_counter()
    with narrated_by(console.say):
        valid = parts.valid.ratings if parts.valid else None
        model = trainer.fit(parts.train, valid, args.checkpoint, **features)
    seconds = time.perf_counter() - start
    console.say(_how_it_ended(trainer, len(model.history), seconds))
    result = {
        "method": method,
        "rank": getattr(model, "rank", None),
        "backend": backend,
        "device": str(device),
        "users": model.num_users,
        "items": model.num_items,
        "trained_on": len(parts.train),
        "seconds": seconds,
        "history": model.history,
    }
    if features:
        result["features"] = model.features
        for side, readings in result["features"].items():
            console.say(
                f"The {side} features were read as:",
                *(f"  {name}: {how}" for name, how in readings.items()),
            )
    if (recipe := model.recipe) is not None:
        result |= {"goal": model.goal, "recipe": repr(recipe), "flags": as_flags(recipe)}
    return model, result


def refit(
    trainer: "Trainer",
    model: "Recommender",
    parts: Parts,
    features: dict[str, Any],
    console: Console,
) -> "Recommender":
    """A model trained as this one was, but on the held-out ratings too."""
    from torchls.completion.settings import shared_settings
    from torchls.completion.training.epochs import best_epoch

    assert parts.whole is not None
    console.say(f"Training again on all {len(parts.whole):,} ratings.")
    if model.recipe is not None:
        trainer = dataclasses.replace(model.recipe, **shared_settings(trainer))
    elif getattr(trainer, "patience", None) is not None:
        stopping: dict[str, Any] = {"epochs": best_epoch(model), "patience": None}
        trainer = dataclasses.replace(trainer, **stopping)
    refitted = trainer.fit(parts.whole, **features)
    refitted.recipe = model.recipe
    return refitted


def _how_it_ended(trainer: Any, epochs: int, seconds: float) -> str:
    if not hasattr(trainer, "epochs"):
        return f"Finished in {seconds:.1f} s."
    stopped = " (stopped early)" if epochs < trainer.epochs else ""
    kept = ", and kept the best one" if trainer.patience is not None else ""
    return f"Reached epoch {epochs}{stopped} in {seconds:.1f} s{kept}."
