"""Learns how the rows of a factorization follow from their features."""

from torchls.completion.trainers.features.centers import FeatureCenters
from torchls.completion.trainers.features.regression import Regression
from torchls.completion.trainers.features.side import FeatureFit, feature_fits

__all__ = ["FeatureCenters", "FeatureFit", "Regression", "feature_fits"]
