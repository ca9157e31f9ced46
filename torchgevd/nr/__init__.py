"""All that the 5G NR standard fixes: reference signals, modulation, and the search for other cells."""

from .modulation import demodulate, modulate
from .neighbors import Cell, Neighbors, find_neighbors
from .pusch import dmrs
from .schedule import Schedule
from .search import NeighborSearch
from .sequences import low_papr_sequence
from .sounding import srs
from .synchronization import Timing, synchronize

__all__ = [
    "Cell",
    "NeighborSearch",
    "Neighbors",
    "Schedule",
    "Timing",
    "demodulate",
    "dmrs",
    "find_neighbors",
    "low_papr_sequence",
    "modulate",
    "srs",
    "synchronize",
]
