"""Antennas that are dead or repeat others, and arrays that are not as they were described."""

import torch
from torch import Tensor

from ..core.notices import at_stations, flagged, notify
from ..linalg.basics import diagonal, isotropic, scale
from ..linalg.singular import RESOLUTION, is_definite
from ..model.covariances import Covariances
from ..model.statistics import Statistics

# The array is reported if some direction receives less than this share of the power that the fit predicts for it.
# With the right array the share is at least 1/2. Few blocks lower it, but by less than the square of T/(T + N), so
# the limit is multiplied by that.
MISMATCH = 0.1


def report_singular(statistics: Statistics, singular: Tensor) -> None:
    """Warn, with the cause, that ``R_all`` is ``singular`` at some stations ``(...)``."""
    dead = diagonal(statistics.total) == 0
    if found := flagged(dead):
        message = f"Antennas {found} are dead, and were left out: their rows of the result are zero."
        notify("dead_antennas", message, stations=dead.any(-1))
    others, few = singular & ~dead.any(-1), statistics.total_count < dead.shape[-1]
    if (others & few).any():
        notify(
            "few_samples",
            f"There are fewer samples than the N = {dead.shape[-1]} antennas{at_stations(others & few)}, so the "
            "covariances are undetermined outside the span of the samples, and zero there. Give more blocks.",
            stations=others & few,
        )
    if (others & ~few).any():
        notify(
            "repeated_antennas",
            f"Some antennas repeat others{at_stations(others & ~few)}, or there is no noise. The fit used only the "
            "space that the signals span.",
            stations=others & ~few,
        )


@torch.no_grad()
def report_array_mismatch(fit: Covariances, statistics: Statistics) -> None:
    """Warn if a ``fit`` that assumed an array predicts far more power in some direction than was received."""
    total, count = fit.total, statistics.block_count
    assert total is not None
    model = fit.background + scale(statistics.activity * statistics.power, fit.channel).sum(-3)
    # Where both are zero, as at a dead antenna, the floor makes them agree.
    floor = RESOLUTION * isotropic(model)
    excess = ~is_definite(total + floor - scale(MISMATCH * (count / (count + total.shape[-1])).square(), model))
    if not total.is_meta and excess.any():
        notify(
            "array_mismatch",
            f"Some directions{at_stations(excess)} receive far less than any spectrum on this array gives them, as "
            "behind nulls. Describe those with array.through(front_end), or use AutoCovariance.",
            stations=excess,
        )
