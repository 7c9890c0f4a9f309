"""TOML config files: each key is a flag's name, and a flag wins over its key."""

import argparse
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchls.cli._options import Option, UsageError, path, suggestion

CONFIG = Option("config", path, "TOML file whose keys are these options; flags win", "FILE")

# Two sets of options, by name, that answer the same question in different ways.
Rivals = tuple[set[str], set[str]]


def apply_config(
    args: argparse.Namespace, options: Iterable[Option], rivals: Sequence[Rivals] = ()
) -> None:
    """Fill in, from the file `args.config` if there is one, what the flags leave open."""
    flagged = {name for name, value in vars(args).items() if value not in (None, [])}
    configured = {} if args.config is None else _read_config(args.config, options)
    overruled = set(flagged)
    for one, other in rivals:
        for names in (flagged, configured.keys()):
            if one & names and other & names:
                first, second = min(one & names), min(other & names)
                raise UsageError(f"give {first} or {second}, not both".replace("_", "-"))
        overruled |= other if one & flagged else one if other & flagged else set()
    vars(args).update({name: configured[name] for name in configured.keys() - overruled})


def _read_config(file: str, options: Iterable[Option]) -> dict[str, Any]:
    try:
        table = tomllib.loads(Path(file).read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise UsageError(f"{file} is not valid TOML: {error}") from None
    by_name = {option.name: option for option in options}
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if isinstance(value, dict):
            raise UsageError(f"{file} has a table [{key}]; put its keys at the top level")
        if name not in by_name:
            remedy = suggestion(name, by_name) or "the keys are the options that --help lists"
            raise UsageError(f"{file} has an unknown key {key!r}; {remedy}")
        try:
            values[name] = _read_value(by_name[name], value)
        except argparse.ArgumentTypeError as error:
            raise UsageError(f"{file}, key {key}: {error}") from None
    return values


def _read_value(option: Option, value: Any) -> Any:
    if option.kind is bool:
        if not isinstance(value, bool):
            raise argparse.ArgumentTypeError(f"{value!r} is not true or false")
        return value
    if isinstance(value, bool):
        raise argparse.ArgumentTypeError("it takes a value, not true or false")
    if isinstance(value, list) and option.kind in (str, path):
        raise argparse.ArgumentTypeError("it takes one value, not a list")
    return option.read(",".join(map(str, value)) if isinstance(value, list) else str(value))
