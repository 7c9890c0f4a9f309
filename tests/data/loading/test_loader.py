import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from torchls.data import Ratings, RatingsLoader, prepare
from torchls.data._preparing.prepared import PreparedRatings
from torchls.data.internal import select_rows
from torchls.errors import InputError

COUNT = 3000


@pytest.fixture(scope="module")
def ratings():
    """Each value is the rating's position. User 0 has a third of them."""
    random = np.random.default_rng(0)
    users = (random.integers(300, size=COUNT) - 100).clip(min=0)
    return Ratings(users, random.integers(50, size=COUNT), list(range(COUNT)))


@pytest.fixture(scope="module")
def prepared(ratings, tmp_path_factory):
    return prepare(ratings, tmp_path_factory.mktemp("loader") / "ratings")


@pytest.fixture(params=["held", "held in windows", "mapped", "streamed"])
def make_loader(request, ratings, prepared):
    source = ratings if request.param.startswith("held") else prepared
    budget = "30kB" if request.param in ("held in windows", "streamed") else None
    return lambda size=64, **options: RatingsLoader(source, size, memory_budget=budget, **options)


def positions(loader):
    return [int(value) for _, _, values in loader for value in values.tolist()]


@pytest.mark.parametrize("size", [1, 64, 300])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_pass_yields_every_rating_once_in_full_batches(make_loader, ratings, size, shuffle):
    loader = make_loader(size, shuffle=shuffle)
    batches = list(loader)
    assert isinstance(loader, DataLoader)
    assert (len(loader), len(loader.dataset)) == (len(batches), COUNT)
    assert [len(batch[0]) for batch in batches] == [len(x) for x in ratings.values.split(size)]
    users, items, values = (torch.cat(column) for column in zip(*batches, strict=True))
    order = values.argsort()
    expected = ratings.user_rows.long(), ratings.item_rows.long(), ratings.values
    torch.testing.assert_close((users[order], items[order], values[order]), expected)


def test_without_shuffling_the_order_is_kept(ratings):
    assert positions(RatingsLoader(ratings, 64, shuffle=False)) == list(range(COUNT))


def test_the_order_depends_on_the_seed_and_the_pass_alone(make_loader):
    state, loader = torch.get_rng_state(), make_loader(seed=1)
    first, second = positions(loader), positions(loader)
    assert torch.equal(torch.get_rng_state(), state)
    assert first != second
    assert first != positions(make_loader(seed=2))
    resumed = make_loader(seed=1)
    resumed.set_epoch(1)
    assert positions(resumed) == second


def test_a_batch_mixes_users_from_all_over(make_loader):
    spreads = [float(users.double().std()) for users, _, _ in make_loader()]
    assert min(spreads) > 35  # over all ratings it is 67


def test_workers_do_not_change_the_order(make_loader):
    alone, helped = make_loader(), make_loader(num_workers=2)
    assert [positions(helped) for _ in range(2)] == [positions(alone) for _ in range(2)]


@pytest.mark.parametrize("count", [2, 3, 7])  # of 7 shards, the heavy user leaves one empty
def test_shards_divide_the_users_and_have_equally_many_batches(make_loader, count):
    shards = [list(make_loader(shard=(index, count))) for index in range(count)]
    assert len({len(batches) for batches in shards}) == 1
    assert max(len(batch[0]) for batches in shards for batch in batches) <= 64
    assert sorted(n for batches in shards for n in positions(batches)) == list(range(COUNT))
    users = [torch.cat([batch[0] for batch in batches]).unique() for batches in shards]
    assert len(torch.cat(users).unique()) == sum(map(len, users))


def test_streaming_reads_the_file_bit_by_bit_and_maps_no_ratings(prepared, monkeypatch):
    reopened, lengths = PreparedRatings(prepared.table.file.path), []
    read_rows = reopened.table.read_rows
    monkeypatch.setattr(
        reopened.table, "read_rows", lambda *span: lengths.append(1) or read_rows(*span)
    )
    batches = iter(RatingsLoader(reopened, 64, memory_budget="30kB"))
    next(batches)
    for_first_batch = len(lengths)
    list(batches)
    assert for_first_batch < len(lengths) / 10
    assert not reopened.table._maps


def test_batches_arrive_on_the_device(ratings):
    for budget in (None, "30kB"):
        loader = RatingsLoader(ratings, 64, device="meta", shuffle=False, memory_budget=budget)
        assert all(column.is_meta for batch in loader for column in batch)


def test_changing_a_batch_leaves_the_ratings_alone(ratings):
    for _, _, values in RatingsLoader(ratings, shuffle=False):
        values.zero_()
    assert ratings.values.tolist() == list(range(COUNT))


def test_no_ratings_give_no_batches(ratings):
    assert list(RatingsLoader(select_rows(ratings, np.zeros(COUNT, dtype=bool)))) == []


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 0},
        {"batch_size": 2.5},
        {"seed": -1},
        {"shard": (2, 2)},
        {"shard": 1},
        {"num_workers": -1},
        {"memory_budget": "plenty"},
        {"memory_budget": 1000},
        {"ratings": [1, 2]},
    ],
)
def test_a_bad_argument_is_named(ratings, options):
    with pytest.raises(InputError, match=next(iter(options))):
        RatingsLoader(**{"ratings": ratings} | options)
