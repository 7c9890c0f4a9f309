"""What users stored with `torch.save` under a release opens, and answers as it did then."""

import functools
import importlib
import io
from pathlib import Path

import pytest
import torch

stored = functools.cache(functools.partial(torch.load, weights_only=False))

CASES = [
    pytest.param(path, name, id=f"{path.parent.name}-{path.stem}-{name}")
    for path in sorted(Path(__file__).parent.glob("*/*.pt"))
    for name in stored(path)
]


@pytest.mark.parametrize(("path", "name"), CASES)
def test_a_stored_object_answers_as_it_did(path, name):
    _, use = importlib.import_module(f"tests.released.pickles.{path.stem}").CASES[name]
    case = stored(path)[name]
    opened = torch.load(io.BytesIO(case["file"]), weights_only=False)
    torch.testing.assert_close(use(opened), case["answers"], rtol=1e-4, atol=1e-4, equal_nan=True)
