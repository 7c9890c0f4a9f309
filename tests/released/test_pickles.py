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
    module = importlib.import_module(f"tests.released.pickles.{path.stem}")
    _, use = module.CASES[name]
    case = stored(path)[name]
    opened = torch.load(io.BytesIO(case["file"]), weights_only=False)
    comparable = getattr(module, "comparable", lambda answers: answers)
    found, expected = comparable(use(opened)), comparable(case["answers"])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, equal_nan=True)
