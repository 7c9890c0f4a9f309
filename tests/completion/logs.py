"""Made-up logs of events, each with something for a blend to find."""

import functools
from typing import NamedTuple

import numpy as np

from torchls import Ratings

ITEMS = 60


class Log(NamedTuple):
    users: np.ndarray
    items: np.ndarray
    times: np.ndarray

    def ratings(self, timed=True):
        return Ratings(self.users, self.items, times=self.times if timed else None)

    def items_of(self, user):
        own = self.users == user
        return self.items[own][self.times[own].argsort(kind="stable")].tolist()


@functools.cache
def shop(users=120, count=2400):
    """Users keep to one of four aisles and often buy again. The rows are not in order of time."""
    random, bought = np.random.default_rng(0), [[] for _ in range(users)]
    owners, items = random.integers(users, size=count), []
    for user in owners:
        if bought[user] and random.random() < 0.4:
            items.append(random.choice(bought[user]))
        else:
            aisle = user % 4 if random.random() < 0.8 else random.integers(4)
            items.append(aisle + 4 * random.integers(ITEMS // 4))
        bought[user].append(items[-1])
    order = random.permutation(count)
    return Log(owners[order], np.array(items)[order], 1000 + 7 * order)


@functools.cache
def drift(users=300, items=200, count=4000):
    """Everyone wants what came out lately, and each item's fame lasts an eighth of the log."""
    random, times = np.random.default_rng(0), np.arange(count)
    wanted = (items * times / count - random.exponential(items / 8, count)).astype(int) % items
    return Log(random.integers(users, size=count), wanted, times)


def successor(item):
    return (7 * item + 11) % ITEMS


@functools.cache
def chain(users=200, length=6):
    """Four times in five, an item is followed by its `successor`."""
    random = np.random.default_rng(0)
    steps = [random.integers(ITEMS, size=users)]
    for _ in range(length - 1):
        strays = random.random(users) < 0.2
        steps.append(np.where(strays, random.integers(ITEMS, size=users), successor(steps[-1])))
    return Log(np.tile(np.arange(users), length), np.concatenate(steps), np.arange(users * length))
