import runpy
import sys

import pytest
import torch
from sklearn.linear_model import Ridge

from tests.conftest import ROOT
from tests.linalg.helpers import close, normal
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.nn import RidgeHead

X, LABELS = normal(4, 6), torch.tensor([0, 2, 1, 2])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("outputs", [(), (3,)])
@pytest.mark.parametrize(("n", "p"), [(20, 4), (5, 30)])
def test_predicts_as_scikit_learn(n, p, outputs, bias, weighted):
    x, y, query = normal(2, n, p), normal(2, n, *outputs, seed=1), normal(2, 7, p, seed=2)
    weights = normal(n, seed=3).clamp_min(0) if weighted else None
    predictions = RidgeHead(0.3, bias=bias)(x, y, query, weights=weights)
    model = Ridge(0.3, fit_intercept=bias).fit(x[1].numpy(), y[1].numpy(), weights)
    close(predictions[1], model.predict(query[1].numpy()))


def test_labels_are_one_hot_targets():
    one_hot = torch.nn.functional.one_hot(LABELS)
    close(RidgeHead(num_classes=3)(X, LABELS, X), RidgeHead()(X, one_hot, X))


def test_many_features_take_the_dual_form():
    x = normal(3, 200_000)  # the primal Gram matrix would take 320 GB
    close(RidgeHead(1e-6)(x, torch.eye(3), x), torch.eye(3))


@pytest.mark.parametrize(
    ("classes", "inputs", "error", "message"),
    [
        (None, (X, LABELS, X), InputError, "num_classes"),
        (2, (X, LABELS, X), InputError, "out of range"),
        (3, (X, LABELS[:3], X), ShapeError, "support_y"),
        (3, (X, LABELS, X[:, :5]), ShapeError, "query_x"),
        (3, (X, LABELS, torch.stack([X, X / 0])), NonFiniteError, "query_x.*batch index 1"),
    ],
)
def test_refusals(classes, inputs, error, message):
    with pytest.raises(error, match=message):
        RidgeHead(num_classes=classes)(*inputs)


def test_the_training_script_beats_raw_pixels(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train_ridge_head.py", "--steps", "50"])
    runpy.run_path(str(ROOT / "scripts" / "train_ridge_head.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    on_pixels, trained = (float(line.split()[-1]) for line in (lines[0], lines[-1]))
    assert trained > on_pixels + 0.1
