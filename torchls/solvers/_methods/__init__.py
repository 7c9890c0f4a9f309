"""The methods of `lstsq`. A new one is a file behind `interface.Method` and a line here."""

from torchls.solvers._methods import auto, cholesky, cod, lsqr, qr, scaling, svd
from torchls.solvers._methods import sketch_and_precondition as sketch
from torchls.solvers._system import refinement
from torchls.solvers._system.interface import Method

METHODS = {
    "auto": Method(auto.factorize, refinement.solve, any_rank=True),
    "cholesky": Method(cholesky.factorize, refinement.solve, any_rank=False),
    "qr": Method(qr.factorize, refinement.solve, any_rank=False),
    "cod": Method(cod.factorize, refinement.solve, any_rank=True),
    "svd": Method(svd.factorize, refinement.solve, any_rank=True),
    "lsqr": Method(scaling.factorize, lsqr.solve, any_rank=True, iterative=True),
    "sketch": Method(sketch.factorize, sketch.solve, any_rank=True, iterative=True),
}
