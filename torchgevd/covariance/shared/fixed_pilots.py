"""The little that can be learnt when the pilots of all cells are fixed."""

from ...linalg.basics import identity, isotropic, ratio, scale
from ...linalg.pencil import Pencil
from ...linalg.spectrum import Spectrum
from ...model.covariances import Covariances
from .background import shrunk_background
from .observations import Fit, Observations

# The noise is put at half the smallest eigenvalue, and a mode counts in the rank from twice that eigenvalue on.
SIGNIFICANT_MODE = 4


def fit_shared_slots(observations: Observations, **stats: object) -> Covariances:
    """A fit that only takes the noise out of each slot, and shares the rest among the slot's senders.

    The noise is put at half the smallest eigenvalue of ``R_all``. A filter that assumes no more interference than
    there is has no more error than least squares, in any direction. The error is stated as if half of each slot came
    from other cells, since the signals do not say.
    """
    statistics, weights = observations.statistics, observations.model.senders.flatten(-3, -2).double()
    smallest = Spectrum(statistics.total).live_values()[..., 0]
    noise = scale(smallest / 2, identity(statistics.total))
    # This is the mean number of the cell's senders on each user's slot, the user included.
    sharing = ratio((weights.mT @ (weights != 0).double()).sum(-1), weights.sum(-2))
    slot = shrunk_background(statistics.pilot, observations.samples, observations.tuning.shrinkage)
    excess = Spectrum(slot - noise[..., None, :, :]).apply(lambda x, _: x.clamp(min=0))
    # With few blocks, the channel may also lie in directions that the samples have not shown.
    antennas, samples = excess.shape[-1], observations.samples
    unobserved = scale(antennas / (antennas + samples) / samples, isotropic(excess))
    own = observations.only_senders(ratio(excess + unobserved, sharing[..., None, None]))
    spectrum = Pencil(slot.detach(), noise.detach()[..., None, :, :]).values
    expected = Fit(own / 2, noise + own.sum(-3) / 2)
    rank = (spectrum > SIGNIFICANT_MODE).sum(-1)
    return observations.covariances(Fit(own, noise), expected, spectrum=spectrum, rank=rank, **stats)
