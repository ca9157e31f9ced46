"""Finding new paths: the delays at which the despread residual stands above its noise.

Scrambled interference is spread over all delays, and a path that the prior lacks is not. If the whitened residual has
``h`` times its usual power at some delay, in ``n`` Gaussian samples, the log-likelihood ratio of a path there is

    n (h - 1 - log h).

It is held against the delay's negative log prior, which is low soon after the paths that the user already has.
With few antennas no single delay of a diffuse cluster stands out, so the mean over a cluster's delays is tested too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from ...linalg.basics import double, identity, ratio, scale, squared, trace
from ..tuning import FLOOR, Tuning
from .plan import FAR, Plan
from .prior import Prior
from .system import System

CLUSTER = 16  # A cluster spans one in this many parts of a symbol.
CLUSTER_HEIGHT = 2  # Lower ones are not tested, which spares most rounds that work.


class Peaks(NamedTuple):
    """The paths that a residual shows.

    Attributes:
        profile: their power ``(B, K, D)``.
        covariance: theirs over the antennas, ``(B, K, N, N)``, if there are any.
        share: their share ``(B, K)`` of the whitened residual on the user's pilots.
        evidence, outside: the log-odds ``(B, K)`` of each user's highest peak, within its territory and in no one's.
        noise: the power ``(B, K)`` of a path that would be as strong as the residual at any one delay.
    """

    profile: Tensor
    covariance: Tensor | None
    share: Tensor
    evidence: Tensor
    outside: Tensor
    noise: Tensor


def find_peaks(system: System, weighted: Tensor, plan: Plan, prior: Prior, tuning: Tuning) -> Peaks:
    """The `Peaks` of the residual of this ``system``, whose `Round.weighted` is given."""
    count, (subcarriers, antennas), pencil = len(plan.distance), (weighted.shape[2], weighted.shape[4]), system.pencil
    whitened = pencil.vectors.mH.to(weighted.dtype)[:, :, :, None] @ system.despread(weighted).movedim(3, -1)
    taps = torch.fft.ifft(whitened, count, norm="forward")
    power, gain = double(torch.view_as_real(taps).square().sum((1, 3, 4)).sum(-1)), system.gain
    total, spread = gain.sum((1, 3))[..., None], gain.square().sum((1, 3))[..., None]
    # The estimate has taken up the noise at its own delays, so the mean alone would be too low.
    level = power.mean(-1, keepdim=True).maximum(antennas * total) + FLOOR
    height, samples = (power / level).clamp(min=1), antennas * ratio(total.square(), spread)
    evidence = samples * (height - 1 - height.log())
    size = count // CLUSTER // 2
    broad = avg_pool1d(pad(power / level, (size, size), mode="circular"), 2 * size + 1, 1)
    if (clear := broad > CLUSTER_HEIGHT).any():
        broad = broad.clamp(min=1)
        pooled = clear * samples * (2 * size / plan.width) * (broad - 1 - broad.log())
        # A single strong path raises the mean around it too, and is better left to its own peak.
        pooled = pooled * (max_pool1d(pad(evidence, (size, size), mode="circular"), 2 * size + 1, 1) < pooled)
        height, evidence = torch.where(pooled > 0, broad, height), evidence.maximum(pooled)
    evidence = evidence - tuning.odds

    profile, whole = prior.profile, prior.power[..., None]
    nearby = torch.fft.rfft(ratio(profile, whole)) * torch.fft.rfft((-plan.surprise).exp())
    evidence = evidence + torch.fft.irfft(nearby, count).clamp(min=math.exp(-FAR)).log()
    own, nobodys = plan.territory(profile.argmax(-1), tuning.span)
    step = max(1, count // (2 * subcarriers))
    tried = own & (torch.arange(count, device=own.device) % step == 0)
    excess = evidence.clamp(0, 1) * (height - 1) * tried
    # A path of unit power, alike in all directions, adds this much to its tap.
    noise = ratio(level[..., 0], (gain.square().sum(3) * squared(pencil.duals).sum((-2, -1))).sum(1))
    found = Peaks(
        excess, None, excess.sum(-1) * (step / count), (evidence * own).amax(-1), (evidence * nobodys).amax(-1), noise
    )
    if not (most := int(excess.count_nonzero(-1).max())):
        return found

    # A path that the prior lacks has passed for interference, so its whitened tap understates it, while its plain tap
    # holds any jammer. It is estimated by the Wiener filter (g W + I / p)⁻¹, where p is the user's whole power.
    # Each tap counts by its own Wiener gain 1 - 1 / h, in amplitude and once more as its share of signal.
    weight, delays = (excess / height * (1 - 1 / height).square()).topk(most)
    taps = double(taps.gather(-1, delays[:, None, :, None, None].expand(*taps.shape[:-1], -1))[:, :, :, 0])
    first = gain[..., 0]
    bound = (whole[..., 0] + noise)[:, None]
    inverse = scale(first * bound, pencil.duals @ pencil.duals.mH) + identity(pencil.duals)
    paths = torch.linalg.solve_ex(inverse, scale(bound, pencil.duals) @ taps).result
    slots = (first > 0).sum(1).clamp(min=1)
    covariance = scale(
        (step / plan.width[..., 0]).clamp(max=1) / slots, ((paths * weight[:, None, :, None]) @ paths.mH).sum(1)
    )
    shape = ratio(excess, excess.sum(-1, keepdim=True))
    return found._replace(profile=shape * trace(covariance)[..., None] / antennas, covariance=covariance)


def with_peaks(prior: Prior, peaks: Peaks) -> Prior:
    """The prior with these paths too."""
    if peaks.covariance is None:
        return prior
    # With no array to smooth them, the directions of a few taps are mostly those of their noise.
    new = prior.isotropic()
    if prior.has_array:
        new = prior.with_spectrum((prior.beams.conj() * (peaks.covariance @ prior.beams)).sum(-2).real.clamp(min=0))[0]
    power = peaks.profile.sum(-1)
    spectrum = torch.lerp(prior.spectrum, new.spectrum, ratio(power, power + prior.power)[..., None])
    return prior._replace(profile=prior.profile + peaks.profile, spectrum=spectrum)
