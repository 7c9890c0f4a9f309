"""The methods of `lstsq`. A new one is a file behind `_interface.Method` and a line here."""

from torchls.solvers import _auto, _cholesky, _cod, _direct, _lsqr, _qr, _sketch, _svd
from torchls.solvers._interface import Method

METHODS = {
    "auto": Method(_auto.factorize, _direct.solve, any_rank=True),
    "cholesky": Method(_cholesky.factorize, _direct.solve, any_rank=False),
    "qr": Method(_qr.factorize, _direct.solve, any_rank=False),
    "cod": Method(_cod.factorize, _direct.solve, any_rank=True),
    "svd": Method(_svd.factorize, _direct.solve, any_rank=True),
    "lsqr": Method(_lsqr.factorize, _lsqr.solve, any_rank=True, iterative=True),
    "sketch": Method(_sketch.factorize, _sketch.solve, any_rank=True, iterative=True),
}
