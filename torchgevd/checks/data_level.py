"""Whether the data have the covariance of the pilots, which pooling both into ``R_all`` assumes."""

from torch import Tensor

from ..core.notices import SURPRISE
from ..linalg.basics import ratio, trace
from ..linalg.singular import RESOLUTION, inverse_on_range
from ..model.statistics import Statistics, mean_weight, moments_of


def data_level(statistics: Statistics) -> tuple[Tensor, Tensor]:
    """The data's power over that of the pilots, and whether the two covariances differ significantly, ``(...)``."""
    slot_sum, slots = moments_of(statistics).slot_sum, statistics.pilots * statistics.block_count
    precision, dimension = inverse_on_range(statistics.total, statistics.total)
    whitened_power = ratio(trace(precision @ slot_sum), slots * dimension)
    data = statistics.total_count - slots
    variance = ratio(mean_weight(statistics) * data, slots * dimension * statistics.total_count)
    # The slots' whitened power is a mean of exponential variables of mean 1. This is its Chernoff exponent.
    exponent = ratio(whitened_power - 1 - whitened_power.clamp(min=RESOLUTION).log(), variance)
    pilots = trace(slot_sum)
    return ratio(ratio(trace(statistics.total_sum) - pilots, data), ratio(pilots, slots)), exponent > SURPRISE
