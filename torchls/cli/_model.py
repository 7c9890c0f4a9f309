"""The saved model that a command uses, and its items' titles."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._options import DEVICE, JSON, THREADS, Option, path

if TYPE_CHECKING:
    from torchls import Recommender

TITLES = Option("titles", path, "a file of item ids and titles, to show beside the ids", "FILE")
MODEL_OPTIONS = (JSON, DEVICE, THREADS)


def read_titles(file: str | None) -> dict[str, str] | None:
    """Titles by the text of their item's id."""
    from torchls import data

    return None if file is None else {str(i): title for i, title in data.read_titles(file).items()}


def load_model(args: argparse.Namespace) -> "Recommender":
    from torchls import load
    from torchls.kernels import choose

    use_threads(args)
    _, device = choose("torch", args.device)
    return load(args.model, device=device)


def use_threads(args: argparse.Namespace) -> None:
    import torch

    if args.threads is not None:
        torch.set_num_threads(args.threads)
