"""Whole networks: where their stations and users are, who serves whom, and their combiners, precoders and rates."""

from ..model.transmission import Transmission
from .combiners import CentralMMSECombiner, LocalMMSECombiner
from .deployment import Deployment as Deployment  # The package's top level exports it.
from .layout import Layout
from .rates import downlink_rates, precoder, uplink_rates, uplink_rates_given
from .scoring import CELL_FREE as CELL_FREE
from .scoring import CELLULAR as CELLULAR
from .scoring import COMBINERS as COMBINERS
from .scoring import Scores, scores

__all__ = [
    "CentralMMSECombiner",
    "Layout",
    "LocalMMSECombiner",
    "Scores",
    "Transmission",
    "downlink_rates",
    "precoder",
    "scores",
    "uplink_rates",
    "uplink_rates_given",
]
