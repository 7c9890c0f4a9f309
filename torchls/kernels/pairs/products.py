"""Products of pairs, on either backend."""

import importlib

from torch import Tensor


def pair_products(
    users: Tensor, items: Tensor, user_rows: Tensor, item_rows: Tensor, *, native: bool = False
) -> Tensor:
    """[pairs], from two tables [rows, rank]. The native code takes int32 rows."""
    backend = importlib.import_module(f"torchls.kernels.pairs.on_{'native' if native else 'torch'}")
    products = users.new_empty(len(user_rows))
    backend.multiply(users, items, user_rows, item_rows, products)
    return products
