"""Least squares within bounds."""

from torchls.solvers._bounded.solve import bounded_lstsq as bounded_lstsq
