"""Runs a subcommand, and turns whatever stops it into one line and an exit status."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import torchls
from torchls.cli._options import UsageError, suggestion
from torchls.cli._output import complain, process_number
from torchls.errors import TorchlsError

_COMMANDS = (
    "train",
    "evaluate",
    "backtest",
    "predict",
    "recommend",
    "similar",
    "fold_in",
    "inspect",
    "tune",
    "prepare",
    "backends",
)

_FAILED, _MISUSED, _INTERRUPTED, _BROKEN_PIPE = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would break users' scripts whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def main(argv: Sequence[str] | None = None) -> int:
    """Run `torchls` with the arguments `argv`, by default the program's.

    Returns the exit status: 0, 1 for a failure, 2 for wrong arguments, 130 after Ctrl-C, 141 when
    the output's reader has gone, and 143 after SIGTERM during training.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(sys.argv[1:] if argv is None else [*map(str, argv)])
            sys.stdout.flush()
        return status
    except UsageError as error:
        return _fail(str(error), _MISUSED)
    except BrokenPipeError:
        # Python flushes once more on exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except TorchlsError as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        return _fail("out of memory; lower --rank, or run `torchls prepare` and --memory-budget")
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED


def _run(argv: list[str]) -> int:
    parser = _Parser(prog="torchls", description="Train and use matrix-factorization recommenders.")
    parser.add_argument("--version", action="version", version=f"torchls {torchls.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        command = importlib.import_module(f"torchls.cli._commands.{name}")
        command.add_parser(commands).set_defaults(run=command.run)
    try:
        if not argv or argv[0] not in commands.choices:
            parser.parse_args(argv or ["--help"])  # exits with the help, the version or an error
        args = _parse(commands.choices[argv[0]], argv[1:])
        return args.run(args) or 0
    except SystemExit as stop:
        return int(stop.code or 0)


def _parse(parser: _Parser, argv: list[str]) -> argparse.Namespace:
    args, unknown = parser.parse_known_intermixed_args(argv)
    if flags := [word.partition("=")[0] for word in unknown if word.startswith("-")]:
        raise UsageError(
            f"{parser.prog} has no option {flags[0]}; "
            + (suggestion(flags[0], parser.flags()) or f"see `{parser.prog} --help`")
        )
    if unknown:
        parser.error(f"unexpected argument {unknown[0]!r}")
    return args


def _fail(message: str, status: int = _FAILED) -> int:
    complain(f"error: {message}")
    return status


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    if process_number() == 0:
        complain(f"warning: {message}")


def _is_out_of_memory(error: Exception) -> bool:
    """torch reports it as a RuntimeError, on the CPU with no type of its own."""
    phrases = ["can't allocate memory", "out of memory"]
    return isinstance(error, MemoryError) or any(phrase in str(error) for phrase in phrases)
