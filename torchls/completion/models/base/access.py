"""Any number of threads may read a model, or one may change it."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Access:
    """`with access:` reads, and `with access.writing():` writes. Either may enclose a read.

    A waiting writer goes before later readers. Copies, pickles and forked children start unlocked.
    """

    def __init__(self) -> None:
        self._unlock()
        _ALL.add(self)

    def __enter__(self) -> None:
        reader = threading.get_ident()
        if reader in self._depths:
            self._depths[reader] += 1
        else:
            with self._door:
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
        with self._door:
            self._awaited = True
            try:
                while set(self._depths) - {threading.get_ident()}:
                    self._left.wait()
                    self._left.clear()
            finally:
                self._awaited = False
            with _CHANGING:
                yield

    def __reduce__(self) -> tuple[Any, ...]:
        return Access, ()

    def _unlock(self) -> None:
        self._door = threading.RLock()
        self._depths: dict[int, int] = {}
        self._left, self._awaited = threading.Event(), False


_ALL: weakref.WeakSet[Access] = weakref.WeakSet()
_CHANGING = threading.RLock()  # a fork waits for it, so that no child gets half of a change


def _unlock_all() -> None:
    """The threads that held the locks do not exist in a child."""
    _CHANGING.release()
    for access in _ALL:
        access._unlock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_CHANGING.acquire, after_in_parent=_CHANGING.release, after_in_child=_unlock_all
    )
