"""Learning each user's power over beams and delays.

The steps are MacKay's for sparse Bayesian learning: a path's power is its estimated energy over the degrees of
freedom that it was given. Few slots cannot determine thousands of powers, so each is pulled toward the product of
a profile over beams and one over delays.

Reference:
    M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001, equation (17).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arrays import AntennaLayout
from ..linalg.basics import congruence, diagonal, isotropic, ratio, reciprocal, safe_sqrt, scale, squared, trace
from .beams import array_beams, pencil_beams
from .delays import smear
from .system import Blur

# The first delay profile is the periodogram to a power, which drops its floor. A weak path that is dropped with it
# returns slowly, so the exponent falls to 1 as the pilots for each antenna grow, by this over their square root.
SHARPNESS = 4.0
# With fewer pilots than antennas the whitening flattens the periodogram, and the exponent has to rise faster. The
# factor is measured on 3GPP channels of 4 resource blocks, where it about halves the worst user's error with no array.
FEW = 2.0
PULL = 3.0  # The separable model counts as this many observations of each path.
ISOTROPY = 0.15  # Without an array, equal power in all directions counts as this many observations a dimension.
FLOOR = 1e-5  # No path's SNR falls below this, so that it can grow again when the user moves.


class Spectra(NamedTuple):
    """Each user's prior.

    Attributes:
        beams: ``(..., K, N, A)``.
        power: ``(..., K, A, D)``.
        counts: the degrees of freedom ``(..., K, A, D)`` that each power rests on.
    """

    beams: Tensor
    power: Tensor
    counts: Tensor


class View(NamedTuple):
    """How the pilots show a user's paths, as a mean over the slots.

    Attributes:
        information: ``Σ |x|² W`` ``(..., K, N, N)``.
        coherence, window: of the delays, from `delays.coupling` and `delays.window`.
    """

    information: Tensor
    coherence: Tensor
    window: Tensor

    def blur(self, beams: Tensor) -> Blur:
        """The `Blur` of these ``beams``."""
        return Blur(beams, self.information, self.coherence)

    def floored(self, power: Tensor, blur: Blur) -> Tensor:
        """``power``, kept above `FLOOR` inside each user's window of delays, and zero outside it."""
        norm = blur.norm + FLOOR * blur.norm.mean(-1, keepdim=True)
        return (power + FLOOR * reciprocal(norm)[..., None]) * self.window[..., None, :]


def start(
    taps: Tensor, samples: Tensor, elements: Tensor, view: View, array: AntennaLayout | None, beams: Tensor | None
) -> tuple[Spectra, Tensor]:
    """First spectra, and the weight ``(..., K, 1, D)`` that they give each delay.

    ``taps`` ``(..., K, any, N, D)`` are those of least squares, and ``samples`` ``(..., K)`` of them are not zero.
    Each user has sent ``elements`` ``(..., K)`` pilots in all. ``beams`` are those of an earlier fit, if any.
    """
    periodogram = (taps.conj() * (view.information[..., None, :, :] @ taps)).real.sum((-3, -2))
    periodogram = (periodogram.clamp(min=0) * view.window)[..., None, :]
    load = (taps.shape[-2] / elements.clamp(min=1))[..., None, None]
    sharpness = 1 + SHARPNESS * torch.maximum(load.sqrt(), FEW * load.square())
    weight = ratio(periodogram, periodogram.amax(-1, keepdim=True)) ** sharpness
    covariance = scale(reciprocal(samples), ((taps * weight[..., None, :, :]) @ taps.mH).sum(-3))
    if array is None:
        covariance = covariance + scale(
            _shrinkage(covariance, weight, samples, view), isotropic(covariance) - covariance
        )
        beams = pencil_beams(covariance, view.information) if beams is None else beams
        along = diagonal(congruence(torch.linalg.inv_ex(beams).inverse, covariance)).clamp(min=0)
    else:
        beams = array_beams(array, covariance) if beams is None else beams
        along = (beams.conj() * (covariance @ beams)).sum(-2).real.clamp(min=0)
        along = along * ratio(trace(covariance), (along * squared(beams).sum(-2)).sum(-1))[..., None]
    power = view.floored(along[..., None] * ratio(weight, weight.sum(-1, keepdim=True)), view.blur(beams))
    return Spectra(beams, power, torch.zeros_like(power)), weight


def learn_powers(spectra: Spectra, paths: Tensor, count: Tensor, memory: Spectra, view: View) -> Spectra:
    """One step of the powers on the same beams.

    Args:
        paths: ``(T, ..., K, M, A, D)``, each mode scaled to the power of the whole channel.
        count: their degrees of freedom ``(..., K, A, D)``.
        memory: what earlier slots showed.
    """
    energy, count = squared(paths).sum((0, -3)) + memory.power * memory.counts, count + memory.counts
    along, profile = _separable(energy, count, _profile(spectra))
    blur = view.blur(spectra.beams)
    usual = along * profile
    return Spectra(spectra.beams, view.floored(pulled(usual, ratio(energy, usual), count, blur, PULL), blur), count)


def learn_beams(
    spectra: Spectra, paths: Tensor, count: Tensor, memory: Spectra, view: View, fresh: Tensor
) -> tuple[Spectra, Tensor]:
    """`learn_powers` on new `pencil_beams`, and the map ``(..., K, N, N)`` of paths from the old beams to them.

    The ``paths`` have the share ``fresh`` ``(..., 1)`` of all the evidence.
    """
    inverse = torch.linalg.inv_ex(spectra.beams).inverse
    earlier = _moved(memory, spectra.beams, inverse)
    total = count + earlier.counts
    profile = _separable(squared(paths).sum((0, -3)) + earlier.power * earlier.counts, total, _profile(spectra))[1]
    profile = ratio(profile, profile.sum(-1, keepdim=True))
    # The covariance is the scatter of the paths over their degrees of freedom. The memory adds its own as such.
    carried = safe_sqrt(earlier.counts.sum(-1))[..., None] * (inverse @ memory.beams)
    scatter = ((paths * reciprocal(profile)[..., None, :, :]) @ paths.mH).sum((0, -3))
    scatter = scatter + (carried * memory.power.sum(-1)[..., None, :]) @ carried.mH
    covariance = congruence(spectra.beams * reciprocal(safe_sqrt(total.sum(-1)))[..., None, :], scatter)
    # The memory has been shrunk before, so only the fresh part is.
    share = fresh * _shrinkage(covariance, profile, len(paths) / fresh, view)
    covariance = covariance + scale(share, isotropic(covariance) - covariance)
    beams = pencil_beams(covariance, view.information)
    inverse = torch.linalg.inv_ex(beams).inverse
    change, memory = inverse @ spectra.beams, _moved(memory, beams, inverse)
    count = _moved(spectra._replace(counts=count), beams, inverse).counts
    learnt = learn_powers(Spectra(beams, profile, count), change[..., None, :, :] @ paths, count, memory, view)
    # The powers are shrunk as the covariance was, since the slots that chose the beams overrate the strong ones.
    even = (trace(covariance)[..., None] * squared(inverse).mean(-1))[..., None] * profile
    power = scale(1 - share, learnt.power) + scale(share, view.floored(even, view.blur(beams)))
    return learnt._replace(power=power), change


def pulled(power: Tensor, shown: Tensor, expected: Tensor, blur: Blur, weight: float) -> Tensor:
    """``power``, moved to what the paths around each path show. It counts as ``weight`` observations.

    ``shown`` is each path's energy over its ``power``, and ``expected`` what that should be.
    """
    return power * (blur(shown) + weight) / (blur(expected) + weight)


def _profile(spectra: Spectra) -> Tensor:
    """Each delay's share ``(..., K, 1, D)`` of the power."""
    power = (spectra.power * squared(spectra.beams).sum(-2)[..., None]).sum(-2, keepdim=True)
    return ratio(power, power.sum(-1, keepdim=True))


def _separable(energy: Tensor, count: Tensor, profile: Tensor) -> tuple[Tensor, Tensor]:
    """The powers over beams ``(..., A, 1)`` and over delays ``(..., 1, D)`` whose product fits best."""
    for _ in range(2):
        along = ratio(ratio(energy, profile).sum(-1, keepdim=True), count.sum(-1, keepdim=True))
        profile = ratio(ratio(energy, along).sum(-2, keepdim=True), count.sum(-2, keepdim=True))
    return along, profile


def _moved(spectra: Spectra, beams: Tensor, inverse: Tensor) -> Spectra:
    """``spectra`` on other ``beams``, which have this ``inverse``."""
    overlap = squared(inverse @ spectra.beams)
    return Spectra(beams, overlap @ spectra.power, ratio(overlap, overlap.sum(-2, keepdim=True)) @ spectra.counts)


def _shrinkage(covariance: Tensor, profile: Tensor, slots: Tensor, view: View) -> Tensor:
    """How far ``covariance`` should move toward a multiple of the identity. The share grows with its rank."""
    overlap = (profile * smear(profile, view.coherence[..., None, :])).sum((-2, -1))
    samples = slots * ratio(profile.sum((-2, -1)).square(), overlap)  # Each resolved delay of a slot is a sample.
    # A covariance of n samples seems to have a lower rank than it has: the reciprocal is too large by 1 / n.
    purity = ratio(squared(covariance).sum((-2, -1)), trace(covariance).square()) - reciprocal(samples)
    rank = 1 / purity.clamp(min=1 / covariance.shape[-1])
    return ratio(ISOTROPY * rank, samples + ISOTROPY * rank)
