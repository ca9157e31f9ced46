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

from ..linalg.basics import congruence, diagonal, isotropic, ratio, reciprocal, scale, squared, trace
from ..model.arrays import Receiver
from .beams import array_beams, pencil_beams
from .delays import smear
from .system import Blur

SHARPNESS = 3  # The first delay profile is the periodogram to this power, which drops its floor and its sidelobes.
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


def start(taps: Tensor, samples: Tensor, view: View, array: Receiver | None) -> tuple[Spectra, Tensor]:
    """First spectra, and the weight ``(..., K, 1, D)`` that they give each delay.

    ``taps`` ``(..., K, any, N, D)`` are those of least squares, and ``samples`` ``(..., K)`` of them are not zero.
    """
    periodogram = (taps.conj() * (view.information[..., None, :, :] @ taps)).real.sum((-3, -2))
    periodogram = (periodogram.clamp(min=0) * view.window)[..., None, :]
    weight = ratio(periodogram, periodogram.amax(-1, keepdim=True)) ** SHARPNESS
    covariance = scale(reciprocal(samples), ((taps * weight[..., None, :, :]) @ taps.mH).sum(-3))
    if array is None:
        covariance = _shrunk(covariance, weight, samples, view)[0]
        beams, inverse = pencil_beams(covariance, view.information)
        along = diagonal(congruence(inverse, covariance)).clamp(min=0)
    else:
        beams = array_beams(array, covariance)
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
    return Spectra(spectra.beams, view.floored(pulled(along * profile, energy, count, blur, PULL), blur), count)


def learn_beams(
    spectra: Spectra, paths: Tensor, count: Tensor, memory: Spectra, view: View, slots: Tensor
) -> tuple[Spectra, Tensor]:
    """`learn_powers` on new `pencil_beams`, and the map ``(..., K, N, N)`` of paths from the old beams to them.

    ``slots`` ``(...)`` counts those of the ``memory`` too.
    """
    inverse = torch.linalg.inv_ex(spectra.beams).inverse
    earlier, carried = _moved(memory, inverse), inverse @ memory.beams
    energy, total = squared(paths).sum((0, -3)) + earlier[0], count + earlier[1]
    profile = _separable(energy, total, _profile(spectra))[1]
    scatter = ((paths * reciprocal(profile)[..., None, :, :]) @ paths.mH).sum((0, -3))
    scatter = scatter + (carried * ratio(memory.power * memory.counts, profile).sum(-1)[..., None, :]) @ carried.mH
    each = total.sum(-1)
    covariance = congruence(spectra.beams * torch.where(each > 0, each, 1).rsqrt()[..., None, :], scatter)
    covariance, share = _shrunk(covariance, profile, slots[..., None], view)
    beams, inverse = pencil_beams(covariance, view.information)
    change, (energy, earlier_count) = inverse @ spectra.beams, _moved(memory, inverse)
    count = _moved(spectra._replace(counts=count), inverse)[1]
    memory = Spectra(beams, ratio(energy, earlier_count), earlier_count)
    learnt = learn_powers(Spectra(beams, profile, count), change[..., None, :, :] @ paths, count, memory, view)
    # The powers are shrunk as the covariance was, since the slots that chose the beams overrate the strong ones.
    even = (trace(covariance)[..., None] * squared(inverse).mean(-1))[..., None] * profile * view.window[..., None, :]
    return learnt._replace(power=learnt.power + scale(share, even - learnt.power)), change


def pulled(power: Tensor, energy: Tensor, count: Tensor, blur: Blur, weight: float) -> Tensor:
    """``power``, moved to what the paths around each path show. It counts as ``weight`` observations."""
    return power * (blur(ratio(energy, power)) + weight) / (blur(count) + weight)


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


def _moved(spectra: Spectra, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The energies and the counts of ``spectra`` on the beams that have this ``inverse``."""
    overlap = squared(inverse @ spectra.beams)
    return overlap @ (spectra.power * spectra.counts), ratio(overlap, overlap.sum(-2, keepdim=True)) @ spectra.counts


def _shrunk(covariance: Tensor, profile: Tensor, slots: Tensor, view: View) -> tuple[Tensor, Tensor]:
    """``covariance``, moved toward a multiple of the identity by a share that grows with its rank, and that share."""
    rank = ratio(trace(covariance).square(), squared(covariance).sum((-2, -1)))
    overlap = (profile * smear(profile, view.coherence[..., None, :])).sum((-2, -1))
    samples = slots * ratio(profile.sum((-2, -1)).square(), overlap)  # Each resolved delay of a slot is a sample.
    share = ratio(ISOTROPY * rank, samples + ISOTROPY * rank)
    return covariance + scale(share, isotropic(covariance) - covariance), share
