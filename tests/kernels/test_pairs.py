import pytest
import torch

from torchls.kernels.pairs import pair_products


def problem(rank, dtype=torch.float32, count=20_000):
    generator = torch.Generator().manual_seed(rank)
    tables = [
        torch.randn(rows, 1 + rank, generator=generator, dtype=dtype)[:, 1:] for rows in (9, 5)
    ]
    return *tables, *(torch.randint(rows, [count], generator=generator).int() for rows in (9, 5))


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rank", [1, 8, 21])
def test_products_are_the_entries_of_the_matrix_product(rank, dtype, native):
    users, items, user_rows, item_rows = given = problem(rank, dtype)
    expected = (users @ items.T)[user_rows, item_rows]
    torch.testing.assert_close(pair_products(*given, native=native), expected)


@pytest.mark.parametrize(
    ("place", "spoil"),
    [
        (1, lambda x: x[:, 1:]),
        (1, torch.Tensor.double),
        (2, lambda x: x + 1),
        (3, lambda x: x - 1),
        (3, lambda x: x[1:]),
    ],
)
def test_native_code_refuses_a_bad_buffer(place, spoil):
    given = list(problem(3, count=99))
    given[place] = spoil(given[place])
    with pytest.raises(ValueError, match=r"range|shape|type"):
        pair_products(*given, native=True)
