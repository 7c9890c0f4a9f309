"""Checks of a trainer's settings."""

import math
import numbers
from collections.abc import Sequence

from torchls.errors import InputError


def check_number(name: str, value: object, *, positive: bool = False) -> None:
    """Refuse anything but a finite number that is not negative."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if real else math.nan  # type: ignore[arg-type]
    if not 0 <= number < math.inf or (positive and number == 0):
        allowed = "above 0" if positive else "of 0 or more"
        raise InputError(f"{name} must be a finite number {allowed}, not {value!r}")


def check_whole(name: str, value: object) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not 0 <= value < 2**63:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from 0 to 2**63 - 1, not {value!r}")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def user_item_pair(name: str, value: float | Sequence[float]) -> tuple[float, float]:
    """One penalty for both sides, or one for each."""
    pair = value if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise InputError(f"{name} must be one number or a (user, item) pair, not {value!r}")
    for part in pair:
        check_number(name, part)
    return float(pair[0]), float(pair[1])
