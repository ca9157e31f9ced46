"""Fitting where ``R_all`` is singular or nearly so: with dead or duplicated antennas, or with almost no noise."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from ...checks.antennas import report_singular
from ...linalg.basics import identity, ratio, scale, trace
from ...linalg.checks import any_or_assert, has_values
from ...linalg.singular import RESOLUTION, is_definite, range_bases
from ...model.covariances import Covariances
from .observations import Observations, merged, places_of

# A fit needs some noise, and white noise is added to signals that have almost none. Its level is this share of the
# received power if all users are equally strong. With weak users it is lower, down to `RESOLUTION`.
NOISE_FLOOR = 1e-7


def fit_in_range(fit: Callable[[Observations], Covariances], seen: Observations, span: Tensor) -> Covariances:
    """``fit`` each station in the range of its ``span`` ``(..., N, N)``. Stations of equal rank form one batch."""
    seen, regular = replace(seen, floor=_floor_level(seen, span)), is_definite(span)
    if not any_or_assert(~regular, "R_all is singular, as with a dead antenna, which a traced graph cannot fit."):
        return fit(_floored_if_noiseless(seen))
    # A singular station is fitted in a basis of the directions that have signal, and then mapped back to the antennas.
    report_singular(seen.statistics, ~regular)
    full, singular = places_of(regular), places_of(~regular)
    parts = [(full, fit(_floored_if_noiseless(seen.select(full))))] if len(full) else []
    for chosen, basis in range_bases(span.reshape(-1, *span.shape[-2:])[singular]):
        stations = singular[chosen]
        in_basis = fit(_floored_if_noiseless(seen.select(stations).in_basis(basis)))
        parts.append((stations, _on_antennas(in_basis, basis)))
    return merged(parts, regular.shape)


def _floor_level(seen: Observations, span: Tensor) -> Tensor:
    """The least power ``(...)`` of the noise at each antenna."""
    power = trace(seen.statistics.pilot)
    # Eigenmodes 70 dB below the mean are poorly estimated, and only a weak user can have its signal in them.
    share = (NOISE_FLOOR * ratio(power.amin(-1), power.amax(-1)).square()).clamp(min=RESOLUTION)
    return share * trace(span) / span.shape[-1]


def _floored_if_noiseless(seen: Observations) -> Observations:
    """``seen`` with white noise at its ``floor`` added at the stations whose ``R_all`` or idle slots lie below that."""
    statistics, total, floor = seen.statistics, seen.statistics.total, seen.floor
    assert floor is not None
    noiseless = ~is_definite(total - scale(floor, identity(total)))
    noiseless |= trace(statistics.idle_sum) < floor * total.shape[-1] * statistics.idle_count
    added = None if has_values(total) and not noiseless.any() else noiseless * floor
    return replace(seen, floor=added).floored()


def _on_antennas(fit: Covariances, basis: Tensor) -> Covariances:
    """A ``fit`` in the coordinates ``basis`` ``(b, N, r)``, mapped back. Its spectrum gains ``N - r`` zeros."""
    antennas, dimensions = basis.shape[-2:]
    spectrum = None if fit.spectrum is None else pad(fit.spectrum, (antennas - dimensions, 0))
    return fit.through(basis)._with_stats(**fit.stats | {"spectrum": spectrum})
