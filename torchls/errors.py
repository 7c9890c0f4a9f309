"""The errors and warnings that torchls raises. Each message names a cause and a remedy."""

__all__ = [
    "BackendWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DivergenceError",
    "InputError",
    "NoSolutionError",
    "NonFiniteError",
    "NotPositiveDefiniteError",
    "RankError",
    "ShapeError",
    "StoredFileError",
    "TorchlsError",
]


class TorchlsError(Exception):
    """Base of every error that torchls raises on purpose."""


class InputError(TorchlsError, ValueError):
    """An argument or setting is not acceptable."""


class ShapeError(InputError):
    """The arguments' shapes do not fit together."""


class NonFiniteError(InputError):
    """An input holds NaN or infinity."""


class RankError(InputError):
    """A matrix is too close to rank-deficient for what was asked."""


class NotPositiveDefiniteError(InputError):
    """A matrix that must be symmetric positive definite is not."""


class NoSolutionError(InputError):
    """The problem has no solution, or no unique one."""


class DataError(InputError):
    """Ratings cannot be read, or cannot be used as they are."""


class StoredFileError(TorchlsError, ValueError):
    """A model, checkpoint or prepared file is damaged, too new, or made for something else."""


class DivergenceError(TorchlsError, ArithmeticError):
    """Training or an iteration left the finite numbers."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DataWarning(UserWarning):
    """Some of the data were dropped or merged."""


class BackendWarning(UserWarning):
    """Training runs on a slower backend than it could."""
