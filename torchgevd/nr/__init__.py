"""All that the 5G NR standard fixes: reference signals, modulation, and the search for other cells."""

from .pusch import dmrs
from .sequences import low_papr_sequence
from .sounding import srs

__all__ = ["dmrs", "low_papr_sequence", "srs"]
