"""Covariance estimators, one a file, and their base class."""

from .base import CovarianceEstimator
from .shared.observations import Observations

__all__ = ["CovarianceEstimator", "Observations"]
