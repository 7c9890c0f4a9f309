"""Fair timing for the benchmarks: rivals take turns, and the median round counts."""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def race(rivals: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Median seconds of each rival's whole call."""
    return take_turns({name: partial(seconds, action) for name, action in rivals.items()}, rounds)


def take_turns(rivals: Mapping[str, Callable[[], float]], rounds: int = 3) -> dict[str, float]:
    """The median of the seconds that each rival reports. Turns spread the machine's drift."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, measure in rivals.items():
            times[name].append(measure())
    return {name: statistics.median(taken) for name, taken in times.items()}


def report(what: str, ours: float, peer: str, theirs: float) -> None:
    print(f"{what}: torchls {ours:.4g} s, {peer} {theirs:.4g} s, {theirs / ours:.2f}x", flush=True)
