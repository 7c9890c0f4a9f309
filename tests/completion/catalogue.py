"""Made-up ratings that features, times, histories and each user's noise all help to explain."""

import functools
from typing import NamedTuple

import numpy as np

import torchls

DAY, START = 86_400, 1_600_041_600
GENRES = np.array(["Action", "Comedy", "Drama", "Horror", "Sci-Fi"])
EVERYTHING = {"histories": True, "row_noise": True, "time_effects": True}


class Catalogue(NamedTuple):
    train: torchls.Ratings
    test: torchls.Ratings
    cold: torchls.Ratings  # of every fifth item, which the other two lack
    items: dict
    users: dict
    noise: np.ndarray  # of each user


@functools.cache
def catalogue(num_users=200, num_items=150, count=7000):
    random = np.random.default_rng(0)
    marks, years = random.random((num_items, 5)) < 0.35, random.integers(1950, 2020, num_items)
    ages = random.uniform(15, 70, num_users)
    item_factors = (marks - 0.35) @ random.normal(size=(5, 3)) + random.normal(
        0, 0.2, (num_items, 3)
    )
    user_factors, noise = (
        random.normal(0, 0.5, (num_users, 3)),
        random.choice([0.2, 0.8], num_users),
    )
    users, items = np.divmod(random.choice(num_users * num_items, count, replace=False), num_items)
    days = random.integers(3, size=count)
    values = 3 + (years[items] - 1985) / 50 + (ages[users] - 40) / 40
    values += (user_factors[users] * item_factors[items]).sum(1)
    values += random.normal(0, 0.5, (num_users, 3))[users, days] + random.normal(0, noise[users])
    times = START + (users + 40 * days) * DAY + random.integers(DAY, size=count)

    def part(chosen):
        return torchls.Ratings(
            users[chosen], items[chosen], values[chosen].astype("f4"), times[chosen]
        )

    cold, held = items % 5 == 0, random.random(count) < 0.15
    item_table = {
        "item": list(range(num_items)),
        "title": [f"Film {n}" for n in range(num_items)],
        "year": years.tolist(),
        "genres": ["|".join(GENRES[own]) or None for own in marks],
    }
    user_table = {"user": list(range(num_users)), "age": ages.tolist()}
    return Catalogue(
        part(~cold & ~held), part(~cold & held), part(cold), item_table, user_table, noise
    )


def rows_of(table, chosen):
    """The rows of a table of columns whose id passes a test."""
    kept = [n for n, each in enumerate(next(iter(table.values()))) if chosen(each)]
    return {name: [cells[n] for n in kept] for name, cells in table.items()}
