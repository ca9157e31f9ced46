"""Users' files: NumPy, MATLAB, HDF5 and torch."""

from .channels import read_channels
from .decoded import read_decoded
from .estimates import read_estimates
from .grids import read_grid, write_grid
from .recording import Recording, read_blocks, write_blocks
from .responses import read_responses
from .samples import read_samples

__all__ = [
    "Recording",
    "read_blocks",
    "read_channels",
    "read_decoded",
    "read_estimates",
    "read_grid",
    "read_responses",
    "read_samples",
    "write_blocks",
    "write_grid",
]
