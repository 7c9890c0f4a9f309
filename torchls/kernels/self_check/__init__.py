"""Lets a GPU decide between the Triton and torch backends: check, time, and remember."""

from torchls.kernels.self_check.agreement import TOLERANCES, difference
from torchls.kernels.self_check.samples import SAMPLES, Sample
from torchls.kernels.self_check.verdicts import Work, check, fastest_backend, needs_check

__all__ = [
    "SAMPLES",
    "TOLERANCES",
    "Sample",
    "Work",
    "check",
    "difference",
    "fastest_backend",
    "needs_check",
]
