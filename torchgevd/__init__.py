"""Differentiable channel covariance and channel estimation for multi-cell massive MIMO."""

from . import io, linalg
from .arrays import LinearArray, PlanarArray
from .blocks import Blocks
from .covariance.angular import AngularCovariance
from .covariance.auto import AutoCovariance
from .covariance.gevd import GEVDCovariance
from .covariance.learned import LearnedCovariance
from .covariance.likelihood import LikelihoodCovariance
from .covariance.subtraction import SubtractionCovariance
from .covariances import Covariances
from .diagnosis import Diagnosis, diagnose
from .estimator import ChannelEstimator
from .filters.data_aided import DataAidedFilter
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .filters.mmse import MMSEFilter
from .held_out import negative_log_likelihood
from .metrics import nmse
from .notices import EstimationWarning
from .online import OnlineEstimator
from .pipeline import estimate_file
from .rates import MMSECombiner, MRCombiner, RZFCombiner, spectral_efficiency
from .sample import Sample
from .simulation import Replay, Scenario, ScenarioDataset
from .statistics import Statistics

__all__ = [
    "AngularCovariance",
    "AutoCovariance",
    "Blocks",
    "ChannelEstimator",
    "Covariances",
    "DataAidedFilter",
    "Diagnosis",
    "EstimationWarning",
    "GEVDCovariance",
    "ImprovedMMSEFilter",
    "LearnedCovariance",
    "LeastSquaresFilter",
    "LikelihoodCovariance",
    "LinearArray",
    "MMSECombiner",
    "MMSEFilter",
    "MRCombiner",
    "OnlineEstimator",
    "PlanarArray",
    "RZFCombiner",
    "Replay",
    "Sample",
    "Scenario",
    "ScenarioDataset",
    "Statistics",
    "SubtractionCovariance",
    "diagnose",
    "estimate_file",
    "io",
    "linalg",
    "negative_log_likelihood",
    "nmse",
    "spectral_efficiency",
]
