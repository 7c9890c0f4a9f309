import io

import numpy as np
import pytest
import torch

from torchls._core.growing import appended


@pytest.mark.parametrize("dtype", [torch.float32, torch.int64, torch.bfloat16])
def test_it_concatenates_and_leaves_earlier_tables_as_they_were(dtype):
    tables, expected = [torch.ones(40, 3, dtype=dtype)], [torch.ones(40, 3, dtype=dtype)]
    random = np.random.default_rng(0)
    for step in range(60):
        parent = random.choice([-1, random.integers(len(tables))])  # some tables grow twice
        rows = torch.full((random.integers(3), 3), step)
        tables.append(appended(tables[parent], rows))
        expected.append(torch.cat([expected[parent], rows.to(dtype)]))
    torch.testing.assert_close(tables, expected, rtol=0, atol=0)


def test_few_appends_copy_the_table():
    table, copies = np.array(["id"] * 1000, object), 0
    for _ in range(1000):
        before, table = table, appended(table, np.array(["new"], object))
        copies += not np.shares_memory(before, table)
    assert table.tolist() == ["id"] * 1000 + ["new"] * 1000 and copies < 10


def test_the_spare_room_is_not_stored():
    table = appended(torch.zeros(10_000), torch.ones(1))
    torch.save(table, file := io.BytesIO())
    assert table.untyped_storage().nbytes() == table.nbytes and file.tell() < 1.1 * table.nbytes
