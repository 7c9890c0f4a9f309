"""Writing small files, and looking at ratings as plain rows."""

from torchls.data import read_ratings

ROWS = [(1, 10, 4.0), (1, 20, 3.5), (2, 10, 5.0), (3, 30, 0.0)]
CLEAN = "user,item,rating\n1,10,4\n1,20,3.5\n2,10,5\n3,30,0\n"
BODY = CLEAN.partition("\n")[2]


def rows(ratings):
    users, items = ratings.user_ids[ratings.user_rows], ratings.item_ids[ratings.item_rows]
    return list(zip(users, items, ratings.values.tolist(), strict=True))


def events(ratings):
    """The raw events as (user, item, value, time)."""
    found = ratings.table.events()
    users, items = ratings.user_ids[found["user_rows"]], ratings.item_ids[found["item_rows"]]
    return list(zip(users, items, found["values"].tolist(), found["times"].tolist(), strict=True))


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, **options):
    """The name tells nothing: formats are recognised by content."""
    return read_ratings(write(folder / "data", content), **options)
