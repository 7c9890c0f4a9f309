"""Lets a GPU decide between the Triton and torch backends: check, time, and remember."""

from torchls.kernels.self_check.verdicts import Work, check, fastest_backend

__all__ = ["Work", "check", "fastest_backend"]
