"""What trainers share: `fit`, the epoch loop, checkpoints, processes and streaming."""

from torchls.completion.training.trainer import Trainer

__all__ = ["Trainer"]
