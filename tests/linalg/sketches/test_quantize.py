import pytest
import torch

from tests.linalg.helpers import assert_mean, close, normal
from torchls.errors import InputError
from torchls.linalg import quantize


def test_mean_and_variance():
    x = torch.tensor([-2.9, -0.2, 0.0, 1.7]).double()
    lower = torch.tensor([-3, -1, -1, 1])
    errors = quantize(x.expand(5000, 4), 2, limit=3.0).dequantize() - x
    assert errors.abs().max() <= 2
    assert_mean(errors, 0)
    assert_mean(errors.square(), (lower + 2 - x) * (x - lower))


@pytest.mark.parametrize(("bits", "dtype"), [(1, torch.uint8), (8, torch.uint8), (9, torch.int16)])
def test_levels_map_to_themselves(bits, dtype):
    levels = torch.linspace(-0.7, 0.7, 2**bits, dtype=torch.float64)
    rounded = quantize(levels, bits)
    assert rounded.codes.dtype == dtype
    assert rounded.codes.tolist() == list(range(2**bits))
    close(rounded.dequantize(), levels)


def test_zeros_many_bits_and_other_devices():
    assert not quantize(torch.zeros(3), 4).dequantize().any()
    close(quantize(normal(9), 48).dequantize(), normal(9))
    assert quantize(normal(3).to("meta"), 4, check=False).dequantize().is_meta


@pytest.mark.parametrize(
    ("value", "bits", "limit"), [(1.0, 0, 1), (0.0, 4, 0), (1.1, 4, 1), (torch.nan, 4, None)]
)
def test_refusals(value, bits, limit):
    with pytest.raises(InputError):
        quantize(torch.tensor([value]), bits, limit=limit)
