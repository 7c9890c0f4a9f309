"""Check each backend on this machine against a reference, and time an epoch of each method."""

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

from torchls.cli._model import use_threads
from torchls.cli._options import (
    DEVICE,
    JSON,
    THREADS,
    Option,
    UsageError,
    add_command,
    count,
    whole,
)
from torchls.cli._output import Console, complain
from torchls.cli._reading import counts, describe
from torchls.errors import InputError

if TYPE_CHECKING:
    from torchls import Ratings
    from torchls.cli._backend_trials import Trial

_RATINGS, _RANK = 1_000_000, 32
_RATINGS_PER_USER, _RATINGS_PER_ITEM, _FEWEST_ITEMS = 50, 200, 100

_OPTIONS = (
    Option("backend", str, "try only this one", choices=["torch", "native", "triton"]),
    dataclasses.replace(DEVICE, help="try only this one; default: the CPU and CUDA"),
    Option("rank", count, f"default: {_RANK}"),
    Option("dtype", str, "default: float32", choices=["float32", "float64"]),
    Option("synthetic_ratings", count, f"default: {_RATINGS:,}"),
    Option("synthetic_users", count, f"default: one for {_RATINGS_PER_USER} ratings"),
    Option("synthetic_items", count, f"default: one for {_RATINGS_PER_ITEM} ratings, or more"),
    Option("seed", whole, "fixes the ratings and the fits"),
    THREADS,
    JSON,
)
_LINE = "  {:<8} {:<7} {:<18} {:>10} {:>10}  {}"


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    details = "The reference is the torch backend in float64 on the CPU. Exits with 1 on a fault."
    return add_command(commands, "backends", __doc__, {"what to try": _OPTIONS}, details)


def run(args: argparse.Namespace) -> int:
    import torch

    from torchls.cli._backend_report import device_name, time_implicit, verdicts, versions
    from torchls.cli._backend_trials import METHODS, Trials, survey

    use_threads(args)
    available, unavailable = survey(args.backend, args.device)
    if not available:
        raise InputError(unavailable[-1].reason)
    console, ratings = Console(args.json), _synthetic(args)
    rank, dtype, seed = args.rank or _RANK, args.dtype or "float32", args.seed or 0
    trials = Trials(ratings, rank=rank, dtype=getattr(torch, dtype), seed=seed)
    devices, software = {device: device_name(device) for _, device in available}, versions()
    console.say(
        f"Synthetic ratings: {describe(ratings)}; rank {rank}, {dtype}.",
        "; ".join(f"{name} {version or 'absent'}" for name, version in software.items()) + ".",
        "; ".join(map(": ".join, devices.items())) + ".",
        _LINE.format("backend", "device", "method", "epoch (s)", "difference", "result"),
    )
    results = []
    for backend, device in available:
        for method in METHODS:
            results.append(trials.run(method, backend, device))
            console.say(_line(results[-1]))
    for backend, device, reason in unavailable:
        console.say(f"Unavailable: {backend} on {device}: {reason}.")
    choices, peer = [], None
    if gpus := [device for device in devices if device.startswith("cuda")]:
        if ("triton", gpus[0]) in available:
            choices = verdicts(gpus[0], rank, getattr(torch, dtype))
        peer = time_implicit(ratings, rank, gpus[0])
        console.say(*map(_choice_line, choices), _peer_line(peer))
    console.say("To report a fault or a timing, send this output. It holds nothing of your data.")

    faults = sum(not trial.agrees for trial in results)
    faults += sum(choice["fault"] is not None for choice in choices)
    console.conclude(
        {
            "torch": torch.__version__,
            "versions": software,
            "devices": devices,
            **counts(ratings),
            "rank": rank,
            "dtype": dtype,
            "seed": seed,
            "tolerance": trials.tolerance,
            "trials": [trial._asdict() for trial in results],
            "unavailable": [entry._asdict() for entry in unavailable],
            "auto": choices,
            "implicit": peer,
        }
    )
    if faults:
        tried = len(results) + len(choices)
        complain(f"error: {faults} of {tried} trials failed; train on a backend that is ok")
    return 1 if faults else 0


def _synthetic(args: argparse.Namespace) -> "Ratings":
    from torchls.data import synthetic_ratings

    size = args.synthetic_ratings or _RATINGS
    users = args.synthetic_users or max(size // _RATINGS_PER_USER, 1)
    items = args.synthetic_items or max(size // _RATINGS_PER_ITEM, _FEWEST_ITEMS)
    try:
        return synthetic_ratings(users, items, size, seed=args.seed or 0)
    except InputError as error:
        raise UsageError(str(error)) from None


def _line(trial: "Trial") -> str:
    names = trial.backend, trial.device, trial.method
    if trial.error is not None:
        return _LINE.format(*names, "", "", f"FAILED: {trial.error}")
    figures = f"{trial.seconds:.4f}", f"{trial.difference:.0e}"
    return _LINE.format(*names, *figures, "ok" if trial.agrees else "DISAGREES")


def _choice_line(choice: dict[str, Any]) -> str:
    times = "triton {triton_seconds:.4f} s, torch {torch_seconds:.4f} s"
    reason = "Triton FAILED its check: {fault}" if choice["fault"] else times
    return ("auto takes {backend} for {method} (" + reason + ").").format(**choice)


def _peer_line(peer: dict[str, Any]) -> str:
    if peer["error"] is not None:
        return f"The implicit library was not timed: {peer['error']}."
    return (
        f"The implicit library's GPU code: {peer['seconds']:.4f} s an epoch; compare implicit cg."
    )
