"""One description of an option serves its flag and its key in a config file."""

import argparse
import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchls.errors import InputError


class UsageError(InputError):
    """The command's arguments are wrong, whatever the files hold."""


@dataclass(frozen=True)
class Option:
    """An option that is not given is None, so that a config or the library's default applies."""

    name: str
    kind: Callable[[str], Any]  # reads the value from text; `bool` makes --name and --no-name
    help: str
    metavar: str | None = None
    choices: Sequence[str] | None = None

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def add_to(self, parser: argparse._ActionsContainer) -> None:
        if self.kind is bool:
            parser.add_argument(self.flag, action=argparse.BooleanOptionalAction, help=self.help)
            return
        metavar = self.metavar or ("{" + ",".join(self.choices) + "}" if self.choices else "N")
        flags = [f"-{self.name}", self.flag] if len(self.name) == 1 else [self.flag]
        parser.add_argument(*flags, type=self.read, metavar=metavar, help=self.help)

    def read(self, text: str) -> Any:
        if self.choices and text not in self.choices:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(self.choices)}")
        return self.kind(text)


def add_command(
    commands: argparse._SubParsersAction,
    synopsis: str,
    summary: str | None,
    groups: Mapping[str, Iterable[Option]],
    details: str = "",
) -> argparse.ArgumentParser:
    """`synopsis` is the command's name followed by its arguments; `groups` are options by title."""
    usage, description = f"torchls {synopsis} [options]", f"{summary} {details}"
    name = synopsis.split()[0]
    parser = commands.add_parser(name, usage=usage, help=summary, description=description)
    for title, options in groups.items():
        add_group(parser, title, options)
    return parser


def add_group(parser: argparse.ArgumentParser, title: str, options: Iterable[Option]) -> None:
    group = parser.add_argument_group(title)
    for option in options:
        option.add_to(group)


def given(args: argparse.Namespace, options: Iterable[Option]) -> dict[str, Any]:
    """The values of those options that a flag or the config has set."""
    values = {option.name: getattr(args, option.name, None) for option in options}
    return {name: value for name, value in values.items() if value is not None}


def suggestion(word: str, known: Iterable[str]) -> str | None:
    near = difflib.get_close_matches(word, list(known), n=1)
    return f"did you mean {near[0]}?" if near else None


def _reader(convert: Callable[[str], Any], what: str, accepts: Callable[[Any], bool]) -> Any:
    def read(text: str) -> Any:
        try:
            if accepts(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return read


whole = _reader(int, "a whole number of 0 or more", lambda value: value >= 0)
count = _reader(int, "a whole number of 1 or more", lambda value: value >= 1)
number = _reader(float, "a finite number", lambda value: abs(value) < float("inf"))
fraction = _reader(float, "a fraction from 0 to below 1", lambda value: 0 <= value < 1)
_thread_count = _reader(int, "a whole number from 1 to 1024", lambda value: 1 <= value <= 1024)
path = _reader(os.path.expanduser, "a path", bool)


def several(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [kind(part) for part in text.split(",")]


def number_or_pair(text: str) -> float | tuple[float, ...]:
    numbers = several(number)(text)
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


DEFAULT_K = 10

JSON = Option("json", bool, "print JSON instead of text")
OUT = Option("out", path, "write here instead of to standard output", "FILE")
DEVICE = Option("device", str, "cpu, cuda, cuda:1...; default: CUDA if there is one", "NAME")
THREADS = Option("threads", _thread_count, "CPU threads; default: torch's choice")
