"""Describes the public surface: every signature, attribute and flag.

`python -m tests.released.surface COMMIT`, run on a release, pins it in that commit's folder.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path
from unittest import mock

import torchls.cli

PUBLIC_MODULES = ["torchls"] + [
    f"torchls.{name}" for name in ["cli", "data", "errors", "linalg", "nn", "solvers", "stats"]
]


def public_objects():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def signatures():
    """Each function's, class's and member's parameters, or None for what takes none."""
    found = {}
    for name, value in public_objects():
        if inspect.isclass(value):
            found |= {f"{name}.{member}": taken for member, taken in _members(value)}
        found[name] = _parameters(value)
    return found


def flags():
    """For each command, its flags and positional arguments with how many values each takes."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        torchls.cli.main(["--help"])
    parser = print_help.call_args.args[0]
    commands = {"": parser} | parser._subparsers._group_actions[0].choices
    return {
        command: {
            flag: {"values": action.nargs, "choices": _choices(action)}
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.items()
    }


def _choices(action):
    listed = isinstance(action.metavar, str) and action.metavar.startswith("{")
    return action.metavar.strip("{}").split(",") if listed else list(action.choices or [])


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchls")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    for name in sorted(names):
        member = getattr(cls, name, None)
        if name in ("__call__", "__getitem__", "__iter__", "__len__", "__matmul__", "__contains__"):
            yield name, None
        elif not name.startswith("_"):
            yield name, _parameters(member) if inspect.isroutine(member) else None


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [f"{each.kind.name.lower()} {each.name}{_default(each)}" for each in parameters]


def _default(parameter):
    default = parameter.default
    if default is parameter.empty:
        return ""
    return f"={default.__name__ if inspect.isroutine(default) else repr(default)}"


def _a_line_each(entries):
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    by_flag = {f"{name} {flag}": how for name, own in flags().items() for flag, how in own.items()}
    (folder / "signatures.json").write_text(_a_line_each(signatures()))
    (folder / "flags.json").write_text(_a_line_each(by_flag))
