import pickle
import random
import tracemalloc

import numpy as np
import pytest

from torchls.data import Ids
from torchls.data.internal import extend_ids, find_row, find_rows


def test_integers_stay_integers_if_they_can():
    assert extend_ids(Ids([9, 7]), Ids(["7", "3"])).tolist() == [9, 7, 3]
    assert extend_ids(Ids([9, 7]), Ids(["07", "7"])).tolist() == ["9", "7", "07"]
    assert extend_ids(Ids(["a"]), Ids([7])).tolist() == ["a", "7"]
    assert extend_ids(Ids([]), Ids(["a"])).tolist() == ["a"]


@pytest.mark.parametrize("kind", [int, "u{}".format])
@pytest.mark.parametrize("seed", range(3))
def test_every_extension_finds_its_own_ids_and_no_others(kind, seed):
    draw, everyone = random.Random(seed), [kind(n) for n in range(-300, 300)]
    first = draw.sample(everyone, 200)
    versions = [(Ids(first), first)]
    for _ in range(40):  # mostly the newest is extended, and sometimes an older one again
        ids, listed = versions[-1] if draw.random() < 0.7 else draw.choice(versions)
        more = draw.sample(everyone, draw.randint(1, 4))
        new = [one for one in more if one not in listed]
        versions.append((extend_ids(ids, Ids(more)), listed + new))
    for ids, listed in versions:
        row_of = {one: row for row, one in enumerate(listed)}
        expected = [row_of.get(one, -1) for one in everyone]
        assert ids.tolist() == listed
        assert [find_row(ids, one) for one in everyone] == expected
        for asked in (everyone, np.array(everyone), list(map(str, everyone))):
            assert find_rows(ids, asked).tolist() == expected
        assert ids.rows(np.array(listed[-2:])).tolist() == [len(listed) - 2, len(listed) - 1]


@pytest.mark.parametrize("kind", [int, "u{}".format])
def test_one_more_id_copies_nothing_and_pickles_hold_no_lookup(kind):
    ids = extend_ids(Ids([kind(n) for n in range(50_000)]), Ids([kind(-1)]))
    tracemalloc.start()
    try:
        for n in range(2, 12):
            ids = extend_ids(ids, Ids([kind(-n)]))
            assert find_row(ids, kind(-n)) == find_rows(ids, np.array([kind(-n)])) == 49_999 + n
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50_000
    assert len(pickle.dumps(ids)) == len(pickle.dumps(Ids(ids.tolist())))
