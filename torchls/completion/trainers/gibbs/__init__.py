"""Bayesian matrix factorization by Gibbs sampling."""

from torchls.completion.trainers.gibbs.trainer import Gibbs

__all__ = ["Gibbs"]
