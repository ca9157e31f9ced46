"""The little that can be learnt when the pilots of all cells are fixed."""

from ...linalg.basics import identity, isotropic, ratio, scale
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum
from ...model.covariances import Covariances
from .background import shrunk_background
from .observations import Fit, Observations


def fit_shared_slots(seen: Observations, **details: object) -> Covariances:
    """A fit that only takes the noise out of each slot, and shares the rest among the slot's senders.

    The noise is put at half the smallest eigenvalue of ``R_all``. A filter that assumes no more interference than
    there is has no more error than least squares, in any direction. The error is stated as if half of each slot came
    from other cells, since the signals do not say.
    """
    statistics, weights = seen.statistics, seen.model.senders.flatten(-3, -2).double()
    smallest = Spectrum(statistics.total).live_values()[..., 0]
    noise = scale(smallest / 2, identity(statistics.total))
    sharing = ratio((weights.mT @ (weights != 0).double()).sum(-1), weights.sum(-2))
    slot = shrunk_background(statistics.pilot, seen.samples)
    excess = Spectrum(slot - noise[..., None, :, :]).apply(lambda x, _: x.clamp(min=0))
    # Directions that few blocks have not shown yet may hold the channel too.
    unseen = scale(excess.shape[-1] / (excess.shape[-1] + seen.samples) / seen.samples, isotropic(excess))
    own = seen.only_senders(ratio(excess + unseen, sharing[..., None, None]))
    spectrum = Pencil(slot.detach(), noise.detach()[..., None, :, :]).values
    expected = Fit(own / 2, noise + own.sum(-3) / 2)
    return seen.covariances(Fit(own, noise), expected, spectrum=spectrum, rank=(spectrum > 4).sum(-1), **details)
