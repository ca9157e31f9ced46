"""Whole networks: where their stations and users are, who serves whom, and their combiners, precoders and rates."""

from ..model.transmission import Transmission
from .combiners import CentralMMSECombiner, LocalMMSECombiner, PartialMMSECombiner
from .deployment import Deployment as Deployment  # The package's top level exports it.
from .layout import Layout
from .rates import downlink_rates, limited_precoder, precoder, uplink_rates, uplink_rates_given
from .scoring import CELL_FREE as CELL_FREE
from .scoring import CELLULAR as CELLULAR
from .scoring import COMBINERS as COMBINERS
from .scoring import Scores, scores

__all__ = [
    "CentralMMSECombiner",
    "Layout",
    "LocalMMSECombiner",
    "PartialMMSECombiner",
    "Scores",
    "Transmission",
    "downlink_rates",
    "limited_precoder",
    "precoder",
    "scores",
    "uplink_rates",
    "uplink_rates_given",
]
