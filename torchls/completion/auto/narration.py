"""Where `Auto` says what it is doing: on standard output, unless a caller takes the lines."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Say = Callable[[str], object]

_narrator: ContextVar[Say | None] = ContextVar("narrator", default=None)


@contextmanager
def narrated_by(say: Say) -> Iterator[None]:
    token = _narrator.set(say)
    try:
        yield
    finally:
        _narrator.reset(token)


def narrate(line: str, *, quiet: bool) -> None:
    if (say := _narrator.get()) is not None:
        say(line)
    elif not quiet:
        print(line, flush=True)
