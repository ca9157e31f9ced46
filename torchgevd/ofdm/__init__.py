"""Wideband channel estimation from the known pilots of OFDM slots, such as the DMRS of 5G NR."""

from ..signals.dmrs import dmrs
from .covariance import LikelihoodCovariance
from .covariances import Covariances
from .data_aided import DataAidedFilter
from .denoising import denoise
from .detector import Detector
from .estimate import Estimate
from .estimator import ChannelEstimator
from .filter import MMSEFilter
from .grid import Grid
from .least_squares import LeastSquaresFilter
from .online import OnlineEstimator
from .posterior import Posterior
from .sample import Sample, nmse

__all__ = [
    "ChannelEstimator",
    "Covariances",
    "DataAidedFilter",
    "Detector",
    "Estimate",
    "Grid",
    "LeastSquaresFilter",
    "LikelihoodCovariance",
    "MMSEFilter",
    "OnlineEstimator",
    "Posterior",
    "Sample",
    "denoise",
    "dmrs",
    "nmse",
]
