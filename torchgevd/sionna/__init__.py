"""A receiver for Sionna's PUSCH, parts for Sionna's own receivers, and links to compare them on.

Importing this package does not import Sionna. It is installed by ``pip install ".[sionna]"``.
"""

from .custom_link import CustomLink
from .detector import Detector
from .estimator import ChannelEstimator
from .links import CellularLink, MDXLink, NeuralRxLink
from .receiver import PUSCHReceiver, Reception

__all__ = [
    "CellularLink",
    "ChannelEstimator",
    "CustomLink",
    "Detector",
    "MDXLink",
    "NeuralRxLink",
    "PUSCHReceiver",
    "Reception",
]
