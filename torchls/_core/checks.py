"""Checks of plain settings: integers, numbers, flags and choices."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from torchls.errors import InputError, NonFiniteError


def check_integer(name: str, value: Any, low: int | None, high: int | None = None) -> None:
    """`value` is an integer from `low` to `high`, both included. None is no limit."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and (low is None or value >= low) and (high is None or value <= high):
        return
    limits = "" if low is None else f" of at least {low:,}"
    if high is not None:
        limits = f" from {low:,} to {high:,}"
    raise InputError(f"{name} must be an integer{limits}, not {value!r}")


def check_seed(seed: object) -> None:
    check_integer("seed", seed, 0, 2**63 - 1)


def check_number(
    name: str, value: object, *, positive: bool = False, high: float = math.inf
) -> None:
    """`value` is a finite number that is not negative, nor zero if `positive`, nor above `high`."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise NonFiniteError(f"{name} must be finite, not {value!r}")
    if number < 0 or (positive and number == 0):
        raise InputError(f"{name} must be {'above' if positive else 'at least'} 0, not {value!r}")
    if number > high:
        raise InputError(f"{name} must be at most {high:g}, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_flags(**flags: object) -> None:
    """Each is True or False: any text would count as true, "no" included."""
    for name, value in flags.items():
        if value not in (False, True):
            raise InputError(f"{name} must be True or False, not {value!r}")
