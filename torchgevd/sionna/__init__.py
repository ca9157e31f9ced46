"""The wideband estimator and a detector for it, as parts of Sionna's receivers.

Importing this package does not import Sionna. It is installed by ``pip install ".[sionna]"``.
"""

from .detector import Detector
from .estimator import ChannelEstimator

__all__ = ["ChannelEstimator", "Detector"]
