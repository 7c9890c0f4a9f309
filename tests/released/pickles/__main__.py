import importlib
import io
import sys
from pathlib import Path

import torch

commit, package = sys.argv[1:]
stored = {}
for name, (make, use) in importlib.import_module(f"{__package__}.{package}").CASES.items():
    torch.manual_seed(0)
    made = make()
    torch.save(made, file := io.BytesIO())
    stored[name] = {"file": file.getvalue(), "answers": use(made)}
torch.save(stored, Path(__file__).parent.parent / commit / f"{package}.pt")
