"""Inference, diagnostics and selection for linear models; Bayesian regression, GPs and GLMs.

Every function takes tensors, NumPy arrays or data frames, and returns tensors on X's device:
float32 if X is, otherwise float64. Names follow statsmodels where it has them.
"""

from torchls.stats._bayesian.conjugate import conjugate_update
from torchls.stats._bayesian.gibbs import gibbs_regression
from torchls.stats._bayesian.laplace import laplace_approximation
from torchls.stats._bayesian.regression import Posterior, bayesian_regression
from torchls.stats._bayesian.samples import PosteriorSamples
from torchls.stats._bayesian.selection import bayesian_selection
from torchls.stats._gaussian_process.kernels import GaussianKernel, LinearKernel, PolynomialKernel
from torchls.stats._gaussian_process.process import GaussianProcess
from torchls.stats._generalized.fit import GLMFit
from torchls.stats._generalized.glm import glm
from torchls.stats._generalized.multinomial import MultinomialFit
from torchls.stats._linear.fit import LinearFit
from torchls.stats._linear.ols import ols
from torchls.stats._linear.point_fits import lad, lasso, minimax
from torchls.stats._reading.columns import add_constant
from torchls.stats._selection.anova import anova
from torchls.stats._selection.comparison import compare, cross_validate
from torchls.stats._selection.stepwise import select

__all__ = [
    "GLMFit",
    "GaussianKernel",
    "GaussianProcess",
    "LinearFit",
    "LinearKernel",
    "MultinomialFit",
    "PolynomialKernel",
    "Posterior",
    "PosteriorSamples",
    "add_constant",
    "anova",
    "bayesian_regression",
    "bayesian_selection",
    "compare",
    "conjugate_update",
    "cross_validate",
    "gibbs_regression",
    "glm",
    "lad",
    "laplace_approximation",
    "lasso",
    "minimax",
    "ols",
    "select",
]
