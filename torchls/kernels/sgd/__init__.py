"""Stochastic gradient steps."""

from torchls.kernels.sgd.problem import StepProblem, Table, stepper_class

__all__ = ["StepProblem", "Table", "stepper_class"]
