"""Differentiable channel covariance and channel estimation for multi-cell massive MIMO."""

from . import linalg
from .arrays import LinearArray, PlanarArray
from .blocks import Blocks
from .covariance.angular import AngularCovariance
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .covariance.likelihood import LikelihoodCovariance
from .covariance.subtraction import SubtractionCovariance
from .covariances import Covariances
from .estimator import ChannelEstimator
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .filters.mmse import MMSEFilter
from .metrics import nmse
from .notices import EstimationWarning
from .sample import Sample
from .simulation import Replay, Scenario, ScenarioDataset
from .statistics import Statistics

__all__ = [
    "AngularCovariance",
    "AutoCovariance",
    "Blocks",
    "ChannelEstimator",
    "Covariances",
    "EstimationWarning",
    "GEVDCovariance",
    "ImprovedMMSEFilter",
    "LeastSquaresFilter",
    "LikelihoodCovariance",
    "LinearArray",
    "MMSEFilter",
    "PlanarArray",
    "Replay",
    "Sample",
    "Scenario",
    "ScenarioDataset",
    "Statistics",
    "SubtractionCovariance",
    "linalg",
    "nmse",
]
