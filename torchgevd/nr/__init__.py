"""All that the 5G NR standard fixes: reference signals, modulation, and the search for other cells."""

from .neighbors import Cell, Neighbors, find_neighbors
from .pusch import dmrs
from .search import NeighborSearch
from .sequences import low_papr_sequence
from .sounding import srs

__all__ = ["Cell", "NeighborSearch", "Neighbors", "dmrs", "find_neighbors", "low_papr_sequence", "srs"]
