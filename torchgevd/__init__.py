"""Differentiable channel covariance and channel estimation for multi-cell massive MIMO."""

from . import _stored, covariance, filters, io, linalg, network, nr, ofdm
from . import sionna as sionna  # It is left out of __all__, where it would hide Sionna itself.
from .analysis.diagnosis import Diagnosis, diagnose
from .analysis.held_out import negative_log_likelihood
from .analysis.metrics import bit_error_rate, nmse
from .analysis.rates import MMSECombiner, MRCombiner, RZFCombiner, spectral_efficiency
from .core.arrays import FrontEnd, LinearArray, PlanarArray
from .core.notices import EstimationWarning
from .core.protocol import CovarianceModule, FilterModule
from .covariance.angular import AngularCovariance
from .covariance.auto import AutoCovariance
from .covariance.base import CovarianceEstimator as CovarianceEstimator  # It is listed in `covariance.__all__`.
from .covariance.data_aided import DataAidedCovariance
from .covariance.gevd import GEVDCovariance
from .covariance.learned import LearnedCovariance
from .covariance.likelihood import LikelihoodCovariance
from .covariance.subtraction import SubtractionCovariance
from .estimator import ChannelEstimator
from .filters.base import Filter as Filter  # It is listed in `filters.__all__`.
from .filters.data_aided import DataAidedFilter
from .filters.improved import ImprovedMMSEFilter
from .filters.least_squares import LeastSquaresFilter
from .filters.mmse import MMSEFilter
from .filters.tracking import TrackingFilter
from .model.blocks import Blocks
from .model.covariances import Covariances
from .model.estimate import Estimate
from .model.sample import Sample
from .model.statistics import Statistics
from .network import Deployment
from .online import OnlineEstimator
from .pipelines.blocks import estimate_file
from .pipelines.decoding import decode_file
from .pipelines.grids import estimate_grid_file, estimate_samples_file
from .simulation import Replay, Scenario, ScenarioDataset, WidebandReplay, WidebandScenario

__all__ = [
    "AngularCovariance",
    "AutoCovariance",
    "Blocks",
    "ChannelEstimator",
    "CovarianceModule",
    "Covariances",
    "DataAidedCovariance",
    "DataAidedFilter",
    "Deployment",
    "Diagnosis",
    "Estimate",
    "EstimationWarning",
    "FilterModule",
    "FrontEnd",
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
    "TrackingFilter",
    "WidebandReplay",
    "WidebandScenario",
    "bit_error_rate",
    "covariance",
    "decode_file",
    "diagnose",
    "estimate_file",
    "estimate_grid_file",
    "estimate_samples_file",
    "filters",
    "io",
    "linalg",
    "negative_log_likelihood",
    "network",
    "nmse",
    "nr",
    "ofdm",
    "spectral_efficiency",
]

_stored.register_old_paths([value for name in __all__ if isinstance(value := globals()[name], type)])
