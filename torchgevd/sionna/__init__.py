"""A receiver for Sionna's PUSCH, parts for Sionna's own receivers, and links to compare them on.

Importing this package does not import Sionna. It is installed by ``pip install ".[sionna]"``.
"""

from .detector import Detector
from .estimator import ChannelEstimator
from .links import CellularLink, NeuralRxLink
from .receiver import PUSCHReceiver, Reception

__all__ = ["CellularLink", "ChannelEstimator", "Detector", "NeuralRxLink", "PUSCHReceiver", "Reception"]
