"""All that the 5G NR standard fixes: reference signals, modulation, and the search for other cells."""

from ..signals.dmrs import dmrs
from ..signals.sequences import low_papr_sequence
from ..signals.srs import srs
from .grant import Grant
from .modulation import demodulate, modulate
from .neighbors import Cell, Neighbors, find_neighbors
from .receiver import PUSCHReceiver
from .reception import Reception
from .schedule import Schedule
from .search import NeighborSearch
from .synchronization import Timing, synchronize
from .transmitter import transmit

__all__ = [
    "Cell",
    "Grant",
    "NeighborSearch",
    "Neighbors",
    "PUSCHReceiver",
    "Reception",
    "Schedule",
    "Timing",
    "demodulate",
    "dmrs",
    "find_neighbors",
    "low_papr_sequence",
    "modulate",
    "srs",
    "synchronize",
    "transmit",
]
