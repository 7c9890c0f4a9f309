"""Keeps a forked child from waiting for threads that it has not inherited.

GNU OpenMP gives each thread a pool of workers. A child inherits the forking thread's pool without
the workers, and waits for them for ever. So the pool is ended before a fork, and each process
starts a new one when it needs it. A runtime too old for that leaves the child one thread.
"""

import os
import sys
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torchls.errors import InputError

Value = TypeVar("Value")

_PAUSE_SOFT = 1

_pool_survives = False  # the coming fork
_stranded: int | None = None  # the thread of this process whose pool has no workers


def install() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_end_pool, after_in_child=_avoid_pool)


def check_threads() -> None:
    """Raise where the next parallel operation could hang."""
    if _stranded == threading.get_ident() and sys.modules["torch"].get_num_threads() > 1:
        raise InputError(
            "this process was forked, and this torch's OpenMP cannot start threads after a fork; "
            "call torch.set_num_threads(1) here, start processes by 'spawn', or upgrade torch"
        )


def _gnu_openmp() -> Any:
    """LLVM's and Intel's runtimes see to forks themselves."""
    if "torch" not in sys.modules:
        return None
    import ctypes

    loaded = ctypes.CDLL(None)
    is_gnu = hasattr(loaded, "GOMP_parallel") and not hasattr(loaded, "__kmpc_fork_call")
    return loaded if is_gnu else None


def _end_pool() -> None:
    global _pool_survives
    runtime = _gnu_openmp()
    pause = getattr(runtime, "omp_pause_resource_all", None)
    if runtime is None or _stranded == threading.get_ident():
        _pool_survives = runtime is not None
    elif pause is None:
        _pool_survives = runtime.omp_get_max_threads() > 1
    else:
        _pool_survives = pause(_PAUSE_SOFT) != 0


def _avoid_pool() -> None:
    global _stranded
    _stranded = threading.get_ident() if _pool_survives else None
    if _pool_survives:
        sys.modules["torch"].set_num_threads(1)


class lazy(Generic[Value]):
    """`functools.cached_property` without Python 3.11's lock, which a fork could leave held."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
