"""A lock for any number of readers or one writer, which is safe across a fork."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager


class ReadWriteLock:
    """`with lock:` reads, and `with lock.writing():` writes. Either may enclose a read.

    A waiting writer goes before later readers. A forked child starts unlocked.
    """

    def __init__(self) -> None:
        self._unlock()
        _ALL.add(self)

    def __enter__(self) -> None:
        reader = threading.get_ident()
        if reader in self._depths:
            self._depths[reader] += 1
        else:
            with self._entry:
                self._depths[reader] = 1

    def __exit__(self, *error: object) -> None:
        reader = threading.get_ident()
        if self._depths.get(reader, 1) > 1:
            self._depths[reader] -= 1
        else:
            self._depths.pop(reader, None)
            if self._awaited:
                self._left.set()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._entry:
            self._awaited = True
            try:
                while set(self._depths) - {threading.get_ident()}:
                    self._left.wait()
                    self._left.clear()
            finally:
                self._awaited = False
            with _CHANGING:
                yield

    def _unlock(self) -> None:
        self._entry = threading.RLock()
        self._depths: dict[int, int] = {}
        self._left, self._awaited = threading.Event(), False


_ALL: weakref.WeakSet[ReadWriteLock] = weakref.WeakSet()
_CHANGING = threading.RLock()  # a fork waits for it, so that no child gets half of a change


def _unlock_all() -> None:
    """The threads that held the locks do not exist in a child."""
    _CHANGING.release()
    for lock in _ALL:
        lock._unlock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_CHANGING.acquire, after_in_parent=_CHANGING.release, after_in_child=_unlock_all
    )
