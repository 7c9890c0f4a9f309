"""The `torchls` command: arguments and configs in, text out.

Its modules import torch inside functions only, so that `--help` and `--version` answer at once.
"""

from torchls.cli._main import main

__all__ = ["main"]
