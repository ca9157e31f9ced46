"""The model that every user starts from: one window of delays, independent antennas, and the noise as it stands.

With the pilots divided out and the noise whitened, each of the ``c`` antennas and slots holds a vector over the band,

    u ~ CN(0, σ² (I + s Σᵢ λᵢ vᵢ vᵢᴴ)),

where ``λᵢ`` and ``vᵢ`` are the eigenvalues and eigenvectors of the window's covariance on the user's subcarriers. With
``σ²`` at its best value, the log marginal likelihood of ``n`` numbers of the energy ``E`` is

    -n log(E - Σᵢ |vᵢᴴ u|² s λᵢ / (1 + s λᵢ)) - Σᵢ log(1 + s λᵢ),    both sums also over the c vectors.

`search` tries every window around the user's own delay and every SNR ``s``, and takes the best. Three unknowns cannot
overfit, however few the pilots. Its result is a choice from a finite set, and so has no gradient.

Reference:
    O. Edfors, M. Sandell, J.-J. van de Beek, S. K. Wilson and P. O. Börjesson, "OFDM channel estimation by singular
    value decomposition", 1998.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...linalg.basics import double, ratio, squared
from ..tuning import FLOOR, Tuning
from .interference import Interference
from .observation import Observation
from .plan import FAR, Plan, stride

SNRS = 10 ** (np.arange(-5, 100, 2.5) / 10)  # Each is that of a whole window, after despreading.

PLACES = 9  # A window is tried in this many places, from ending on the user's delay to starting there.
MOST_DELAYS = 65  # No window has more delays. Paths further out are found later, as peaks of the residual.
# Each window is tried flat, and falling exponentially to this share of its power. Wide flat ones overlap those of the
# other users on the comb, which few pilots cannot part at a high SNR.
TAIL = 0.03
# A spread below one step of the delays is a path with two neighbours of these powers, which are octaves of its width.
NEIGHBOURS = (0, 4**-5, 4**-4, 4**-3, 4**-2, 4**-1, 1)
SPARE_VECTORS = 5  # A window has this many eigenvectors that matter beyond its width times the bandwidth.
SURE = 5  # A window's noise in any one direction stays within this many standard deviations.
STEPS = 256  # The user's delay is rounded to 1/256 of a step, and the logarithm of its power to 1/256.


class Despread(NamedTuple):
    """Each user's pilots of all symbols, divided out and added up, after the other users' estimates are subtracted.

    Attributes:
        matched: ``(B, T, K, N, F)``, whitened, and weighted by the pilots' ``energy`` ``(B, T, K, 1, F)``.
        level: the root ``(B, T, K, 1, 1)`` of the mean weight of the user's elements, which the whitening includes.
        total, numbers: ``E`` and ``n`` ``(B, K, 1)``.
    """

    matched: Tensor
    energy: Tensor
    level: Tensor
    total: Tensor
    numbers: Tensor


class _Family(NamedTuple):
    """The windows that are tried on one band. Those of one width form a group.

    Attributes:
        delays, powers: each group's delays ``(PLACES, m)`` after the user's own, and its shapes ``(shapes, m)``.
        ranks: the number of eigenvectors that each shape of a group keeps.
        member: ``(all shapes, all eigenvectors)``, 1 where the eigenvector is the shape's.
        profiles: ``(all shapes · PLACES, D)``, each of unit power.
    """

    delays: list[Tensor]
    powers: list[Tensor]
    ranks: list[int]
    member: Tensor
    profiles: Tensor


@lru_cache(16)
def _family(subcarriers: int, count: int, device: torch.device) -> _Family:
    delays, powers, ranks, profiles, width = [], [], [], [], 2
    while width <= count // 2 and width // (step := min(max(1, width // 8), stride(subcarriers))) < MOST_DELAYS:
        after = np.arange(0, width + 1, step)
        shapes = np.array([[x, 1, x] for x in NEIGHBOURS] if width == 2 else [after * 0 + 1, TAIL ** (after / width)])
        delays.append((after - np.linspace(0, width, PLACES).round().astype(int)[:, None]) % count)
        powers.append(shapes / shapes.sum(-1, keepdims=True))
        ranks.append(min(len(after), width * subcarriers // count + SPARE_VECTORS))
        profiles += [np.bincount(places, shape, count) for shape in powers[-1] for places in delays[-1]]
        width *= 2
    sizes = [rank for rank, shapes in zip(ranks, powers, strict=True) for _ in shapes]
    member = np.repeat(np.eye(len(sizes)), sizes, 1)
    return _Family(
        [torch.tensor(x, device=device) for x in delays],
        [torch.tensor(x) for x in powers],
        ranks,
        *(torch.tensor(np.array(x), device=device) for x in (member, profiles)),
    )


@lru_cache(256)
def _decomposed(pattern: bytes, count: int) -> tuple[Tensor, Tensor]:
    """The ``λᵢ`` of all windows, which add up to 1 for each, and the matrices that give ``vᵢᴴ u`` from ``u``'s taps.

    ``pattern`` holds the pilots' energy on each subcarrier, in half precision. A cell has few such patterns.
    """
    energy = torch.tensor(np.frombuffer(pattern, np.float16), dtype=torch.float64)
    family, total = _family(len(energy), count, energy.device), energy.sum().clamp(min=FLOOR)
    products, values, matrices = torch.fft.ifft(energy / total, count, norm="forward"), [], []
    for delays, powers, rank in zip(family.delays, family.powers, family.ranks, strict=True):
        root = powers.sqrt()[..., None]
        gram = root * products[(delays[0, :, None] - delays[0]) % count] * root.mT
        found, vectors = (x[..., -rank:] for x in torch.linalg.eigh(gram))
        found = found * (found > FLOOR**1.5)
        values.append(found.flatten())
        matrices.append(ratio(root * vectors.conj(), (total * found[:, None]).sqrt()).transpose(0, 1).flatten())
    return torch.cat(values), torch.cat(matrices)


@torch.no_grad()
def despread(
    observed: Observation,
    noise: Interference,
    offset: Tensor,
    residual: Tensor,
    channel: Tensor | None,
    taken: Tensor | None,
) -> Despread:
    """The users' signals in a ``residual`` and their ``channel``, without their frequency ``offset`` ``(B, K)``.

    All channels together have ``taken`` ``(B, T)`` degrees of freedom from each antenna's residual.
    """
    whitener, users, antennas = noise.whitener.detach(), offset.shape[1], residual.shape[-1]
    rows = (residual.flatten(2, 3) @ whitener).view(residual.shape)
    each, weighted = observed.energy, noise.weight[:, :, None]
    energy = each.sum(-1, keepdim=True)
    level = ratio((each * weighted).sum((3, 4), keepdim=True), energy.sum(3, keepdim=True)).sqrt()
    back = ratio(torch.exp(offset[:, None, :, None, None] * (-1j * observed.symbols)).to(rows.dtype), energy)
    energy = energy.clamp(max=torch.finfo(torch.half).max).half()
    response = left = ((back * ratio(weighted, level) * observed.sent.conj()).movedim(2, 3) @ rows).movedim(3, 2)
    total = double(squared(rows).sum(-1) * noise.weight).sum((1, 2, 3))[:, None]
    elements = double(observed.seen.sum((1, 2, 3)))
    if channel is not None and taken is not None:
        response = left + ((back * level * each)[..., None] * channel).sum(4) @ whitener[:, :, None]
        total = total + (double(squared(response) - squared(left)) * energy).sum((1, 3, 4))
        elements = elements - taken.sum(1) * (1 - 1 / users)
    numbers = antennas * elements.clamp(min=1)[:, None, None]
    return Despread((response * energy).mT, energy.mT, level, total.clamp(min=FLOOR)[..., None], numbers)


@torch.no_grad()
def widest_guess(seen: Despread, plan: Plan, tuning: Tuning) -> Tensor:
    """A profile ``(B, K, D)`` to begin with: the prior of `Plan.surprise` around each user's own delay."""
    centre, count = _own_delay(seen, plan, tuning)[0], len(plan.distance)
    after = (torch.arange(count, device=centre.device) - centre[..., None]) % count
    shape = (-plan.surprise).exp() * (plan.surprise < FAR / 2)
    profile = shape[after] * (after % min(stride(seen.energy.shape[-1]), 4) == 0) * plan.territory(centre)[0]
    return ratio(profile, profile.sum(-1, keepdim=True))


@torch.no_grad()
def search(seen: Despread, plan: Plan, noise: Interference, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
    """`Prior.profile` and `Prior.shift` of each user's best window, and `Support.power`."""
    matched, energy, level, total, numbers = seen
    count, (*batch, antennas, subcarriers), device = len(plan.distance), matched.shape, matched.device
    centre, shift = _own_delay(seen, plan, tuning)
    angle = (2 * math.pi / count) * (centre + shift)[:, None, :, None, None] * torch.arange(subcarriers, device=device)
    # What a window leaves is a small difference of large energies, which needs double precision.
    taps = torch.fft.ifft(matched * torch.exp(1j * angle), count, norm="forward")

    family, sums = _family(subcarriers, count, device), double(energy).sum((3, 4))
    known = [_decomposed(x.tobytes(), count) for x in energy.reshape(-1, subcarriers).cpu().numpy()]
    values, matrices = (torch.stack(x).view(*batch, -1) for x in zip(*known, strict=True))
    sizes = [x.numel() * rank for x, rank in zip(family.powers, family.ranks, strict=True)]
    projections = [
        taps[..., delays].flatten(3, 4) @ matrix.unflatten(-1, (delays.shape[1], -1))
        for delays, matrix in zip(family.delays, matrices.to(taps).split(sizes, -1), strict=True)
    ]
    captured = squared(torch.cat(projections, -1)).unflatten(3, (antennas, PLACES)).sum(3)
    # A channel of unit power has this SNR in each slot.
    whitener, level = noise.whitener.detach(), double(level[..., 0]).square()
    gain = sums * level[..., 0] * double(squared(whitener)).sum((2, 3))[..., None] / antennas
    usual = (gain.sum(1) / (sums > 0).sum(1).clamp(min=1)).clamp(min=FLOOR)
    snrs = gain.new_tensor(SNRS)
    snr = (values.to(device) * (gain / usual[:, None])[..., None])[..., None] * snrs
    explained = (family.member[:, None] * captured[:, :, :, None]).flatten(3, 4) @ (snr / (1 + snr))
    unexplained = (total[..., None] - explained.sum(1)).maximum(FLOOR * total[..., None])
    cost = antennas * (family.member @ snr.log1p().sum(1)).repeat_interleave(PLACES, 2)
    evidence = -numbers[..., None] * unexplained.log() - cost

    after = (torch.arange(count, device=device) + centre[..., None]) % count
    # Each window has the mean log prior of its delays, which decides between those that fit alike.
    evidence = evidence - (plan.surprise.clamp(max=FAR)[after] @ family.profiles.T)[..., None]
    foreign = ~plan.territory(centre, tuning.span)[0].gather(-1, after)
    best = evidence.masked_fill((foreign.double() @ family.profiles.T > 0)[..., None], -math.inf).flatten(2).argmax(-1)
    variance = unexplained.flatten(2).gather(-1, best[..., None])[..., 0] / numbers[..., 0]
    profile = family.profiles[best // len(SNRS)]
    least = _least_power(taps, sums, profile, plan, whitener, level)
    power = (snrs[best % len(SNRS)] * variance / usual).maximum(least)
    power, least = _rounded(torch.stack([power, least]).log()).exp() * sums.any(1)
    return torch.empty_like(profile).scatter(-1, after, profile * power[..., None]), shift, least


def _least_power(taps: Tensor, sums: Tensor, profile: Tensor, plan: Plan, whitener: Tensor, level: Tensor) -> Tensor:
    """The power ``(B, K)`` that the window ``profile`` surely holds: its sum over the noise's own directions.

    The likelihood listens where the noise is weakest. It understates a user who lies among the interferers, or whose
    own signal is still in the noise.
    """
    precision = double(squared(whitener)).sum(-2)
    power = squared(taps) @ profile[:, None, :, :, None]
    # Each tap of the window sees this share of the window's power, which is one over its degrees of freedom.
    seen = torch.fft.irfft(torch.fft.rfft(profile) * torch.fft.rfft(plan.ambiguity), profile.shape[-1])
    seen = (seen * profile).sum(-1)
    excess = (power[..., 0] - (sums * (1 + SURE * seen.sqrt())[:, None])[..., None]).clamp(min=0)
    return ratio(
        ratio(excess, level * precision[:, :, None].clamp(min=FLOOR)).mean(-1).sum(1), seen * sums.square().sum(1)
    )


def _own_delay(seen: Despread, plan: Plan, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The most probable delay ``(B, K)`` of a single path, as a whole number of steps and a shift.

    A path at each delay would explain the ``share`` ``q`` ``(B, K, D)`` of the energy, where chance gives
    ``q₀ = c / n`` for ``c`` ``vectors`` among ``n`` ``numbers``. Its log-likelihood ratio is
    ``-c log(q / q₀) - (n - c) log((1 - q) / (1 - q₀))``.
    """
    count, numbers, sums = len(plan.distance), seen.numbers, double(seen.energy).sum(-1)
    power = squared(torch.fft.ifft(seen.matched, count, norm="forward")).sum(3)
    share, vectors = (power / sums.clamp(min=FLOOR)).sum(1) / seen.total, seen.matched.shape[3] * (sums > 0).sum(1)
    chance = (vectors / numbers).clamp(FLOOR, 1 - FLOOR)

    def evidence(share: Tensor) -> Tensor:
        share = share.clamp(max=1 - FLOOR).maximum(chance)
        return -vectors * (share / chance).log() - (numbers - vectors) * ((1 - share) / (1 - chance)).log()

    allowed = plan.territory(share.new_zeros(share.shape[:2], dtype=torch.long))[0]
    peak = allowed & (share >= share.roll(1, -1)) & (share >= share.roll(-1, -1))
    score = (evidence(share) - plan.surprise.clamp(max=FAR)).masked_fill(~peak, -math.inf)
    best = score.argmax(-1, keepdim=True)
    # A port that the grid does not list looks like a late path. So a clear peak at a usual delay is preferred to a
    # higher one past them, unless it is only what that one leaks.
    near = score.masked_fill(plan.surprise > tuning.span, -math.inf).argmax(-1, keepdim=True)
    leaked = share.gather(-1, best) * plan.ambiguity.gather(-1, (near - best) % count)
    clear = evidence((share.gather(-1, near).sqrt() - leaked.sqrt()).clamp(min=0).square()) > SURPRISE
    centre = torch.where(clear, near, best)

    # The shares are samples of a trigonometric polynomial. Two steps of Newton's method on its logarithm find the top.
    rate = 2j * math.pi * torch.fft.fftfreq(count, dtype=share.dtype, device=share.device)
    lags, slopes, top = torch.fft.fft(share), torch.stack([torch.ones_like(rate), rate, rate * rate], -1), centre
    for _ in range(2):
        value, slope, curve = ((lags * torch.exp(rate * top)) @ slopes).real.split(1, -1)
        top = top + ratio(slope * value, slope * slope - curve * value).clamp(-1 / 2, 1 / 2)
    whole = top.round()
    return whole[..., 0].long() % count, _rounded(top - whole)[..., 0]


def _rounded(x: Tensor) -> Tensor:
    return (x * STEPS).round() / STEPS
