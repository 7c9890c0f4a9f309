"""First-order methods."""

from torchls.solvers._descent.solve import descent_lstsq as descent_lstsq
