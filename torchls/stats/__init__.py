"""Inference, diagnostics and selection for linear models; Bayesian regression, GPs and GLMs.

Every function takes tensors, NumPy arrays or data frames, and returns tensors on X's device:
float32 if X is, otherwise float64. Names follow statsmodels where it has them.
"""

from torchls.stats._anova import anova
from torchls.stats._bayes import Posterior, bayesian_regression
from torchls.stats._bayes_selection import bayesian_selection
from torchls.stats._comparison import compare, cross_validate
from torchls.stats._conjugate import conjugate_update
from torchls.stats._gibbs import gibbs_regression
from torchls.stats._glm import glm
from torchls.stats._glm_fit import GLMFit
from torchls.stats._gp import GaussianProcess
from torchls.stats._inputs import add_constant
from torchls.stats._kernels import GaussianKernel, LinearKernel, PolynomialKernel
from torchls.stats._laplace import laplace_approximation
from torchls.stats._linear_fit import LinearFit
from torchls.stats._multinomial import MultinomialFit
from torchls.stats._ols import ols
from torchls.stats._point_fits import lad, lasso, minimax
from torchls.stats._samples import PosteriorSamples
from torchls.stats._stepwise import select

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
