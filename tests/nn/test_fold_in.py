import pytest
import torch

from tests.linalg.helpers import close, normal
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.nn import FoldIn

FACTORS, RATINGS = normal(9, 3), normal(4, 9, seed=1)
# Users with 0, 2, 5 and 7 ratings.
MASK = normal(4, 9, seed=2).argsort() < torch.tensor([[0], [2], [5], [7]])
ITEMS = torch.arange(9).where(MASK, -1)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(("ridge", "per_rating"), [(0.0, 0.0), (0.5, 0.0), (0.5, 0.1)])
def test_each_way_to_mark_missing_ratings(ridge, per_rating, check):
    expected = []
    for ratings, rated in zip(RATINGS, MASK, strict=True):
        Q = FACTORS[rated]
        gram = Q.mT @ Q + (ridge + per_rating * len(Q)) * torch.eye(3).double()
        expected.append(torch.linalg.pinv(gram) @ Q.mT @ ratings[rated])
    layer = FoldIn(ridge, ridge_per_rating=per_rating, check=check)
    close(layer(FACTORS, RATINGS, MASK), torch.stack(expected))
    close(layer(FACTORS, RATINGS, MASK.float()), torch.stack(expected))
    close(layer(FACTORS, RATINGS.where(MASK, torch.nan)), torch.stack(expected))
    close(layer(FACTORS, RATINGS.flip(-1), items=ITEMS.flip(-1)), torch.stack(expected))
    close(layer(FACTORS, RATINGS[0], MASK[0]), torch.zeros(3))


def test_gradients_are_finite_beside_missing_ratings():
    ratings = RATINGS.where(MASK, torch.nan)
    factors = FACTORS.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda Q: FoldIn(0.5)(Q, ratings), factors, fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ratings": RATINGS[:, :8]}, ShapeError, "ratings"),
        ({"ratings": RATINGS, "mask": MASK[0]}, ShapeError, "mask"),
        ({"ratings": RATINGS, "mask": MASK / 2}, InputError, "0 and 1"),
        ({"ratings": RATINGS / 0, "mask": MASK}, NonFiniteError, "ratings.*batch index 1"),
        ({"ratings": RATINGS, "items": ITEMS + 5}, InputError, "out of range"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        FoldIn()(FACTORS, **arguments)
