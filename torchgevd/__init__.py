from .arrays import LinearArray, PlanarArray
from .blocks import Blocks
from .notices import EstimationWarning

__all__ = ["Blocks", "EstimationWarning", "LinearArray", "PlanarArray"]
