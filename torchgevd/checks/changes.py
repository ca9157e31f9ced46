"""Whether the users' covariances change within a recording, as when users move or another takes one's place.

For each user, the slots ``w`` are whitened and scaled to unit length, and their mean ``w wᴴ`` before a point in time is
compared with that after it. The test needs no fit.

Reference:
    Z. Harchaoui, F. Bach and É. Moulines, "Kernel change-point analysis", 2008, with the kernel ``|wᴴ w'|²``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.notices import SURPRISE
from ..linalg.basics import identity, inverse_root, isotropic, masked_median, ratio, reciprocal, scale, squared
from ..linalg.gram import gram
from ..linalg.singular import RESOLUTION
from ..model.blocks import Blocks
from ..model.schedule import repeats

SHORTEST = 16  # Each side of a change has at least this many blocks.
SPACING = 8  # The points that are tried lie apart by at most one block in this many of those after them.
PAIRED = 128  # The kernel's spread is measured on all pairs of about this many blocks.
# A slowly fading channel differs between stretches of time under one covariance. A change has to exceed this many
# times what such fading explains on average.
FADING_MARGIN = 6.0
CORRELATED = 4.0  # Independent slots exceed this in the test for correlation with a chance of exp(-4).
# A user whose stated power differs by more than this factor between the two sides is not tested. The fits allow for it.
POWER_STEP = 1.5
# A channel jumps if the squared sine of the angle between its means in two neighbouring stretches exceeds JUMP times
# that of the stretches beside them, plus LEAST_TURN.
JUMP, LEAST_TURN = 3.0, 0.3


def _unit(vectors: Tensor) -> Tensor:
    return vectors * reciprocal(squared(vectors).sum(-1, keepdim=True)).sqrt()


def neighbor_correlation(slots: Tensor) -> Tensor:
    """How alike the directions of neighbouring ``slots`` ``(..., T, N)`` are, ``(...)``.

    Independent slots exceed ``x`` with a chance of ``exp(-x)``.
    """
    unit = _unit(slots)
    products = (unit[..., 1:, :] * unit[..., :-1, :].conj()).sum(-1)
    return ratio(squared(products.sum(-1)), squared(products).sum(-1))


def _whitened(vectors: Tensor, reference: Tensor) -> Tensor:
    """``vectors`` ``(..., T, N)`` of unit length, in single precision and coordinates where ``reference`` is white."""
    scatter = gram(reference.mT[..., None, :, :])
    loaded = scatter + RESOLUTION * isotropic(scatter) + scale(~scatter.any(-1).any(-1), identity(scatter))
    return _unit((vectors @ inverse_root(loaded).mT).to(torch.complex64))


def _levels(energy: Tensor, heard: Tensor) -> Tensor:
    """The logarithms of the slots' ``energy`` ``(..., K, T)``, with a mean of 0 and a variance of 1."""
    level = _centred(torch.where(heard, energy, 1).log(), heard)
    return ratio(level, ratio(level.square().sum(-1, keepdim=True), heard.sum(-1, keepdim=True)).sqrt())


def _last_jump(unit: Tensor, heard: Tensor) -> Tensor:
    """The block ``(..., K)`` just after the last abrupt turn of a channel that otherwise hardly moves, or 0.

    To the test of covariances, that looks like slow fading. Here the mean slots on both sides of a block are compared.
    """
    order = (~heard).byte().argsort(dim=-1, stable=True)  # Each user's own blocks come first.
    unit, heard = unit.take_along_dim(order[..., None], -2), heard.gather(-1, order)
    # The steps from block to block hold all but the lasting channel, and so show what to whiten.
    sums = pad(_whitened(unit, unit.diff(dim=-2) * heard[..., 1:, None]).cumsum(-2), (0, 0, 1, 0))
    means = sums[..., SHORTEST:, :] - sums[..., :-SHORTEST, :]
    before, after, counted = means[..., :-SHORTEST, :], means[..., SHORTEST:, :], heard[..., 2 * SHORTEST - 1 :]
    # This is the squared cosine of the angle between them. It ignores a turn of the phase alone.
    alike = squared((_unit(before).conj() * _unit(after)).sum(-1))
    # A channel in a deep fade may turn quickly too, but then has a short mean.
    length = torch.minimum(squared(before).sum(-1), squared(after).sum(-1))
    usual, usual_length = masked_median(alike, counted), masked_median(length, counted)
    # A channel that swings round smoothly is turning just before and after too. Beyond the ends it counts as turning.
    beside = pad(alike * counted, (SHORTEST, SHORTEST))
    steady = torch.minimum(torch.minimum(beside[..., : -2 * SHORTEST], beside[..., 2 * SHORTEST :]), usual)
    jumps = counted & (1 - alike > JUMP * (1 - steady) + LEAST_TURN) & (length > usual_length / 2)
    place = (jumps * torch.arange(1, jumps.shape[-1] + 1, device=jumps.device)).amax(-1, keepdim=True)
    # The stretches of the last such block may still straddle the jump, so half of one is skipped.
    return order.gather(-1, place + SHORTEST + SHORTEST // 2 - 1)[..., 0] * jumps.any(-1)


def _centred(values: Tensor, counted: Tensor) -> Tensor:
    """``values`` less the mean of the ``counted`` ones along the last axis, and zero where they are not counted."""
    return counted * (values - ratio((counted * values).sum(-1, keepdim=True), counted.sum(-1, keepdim=True)))


def _points(length: int) -> list[int]:
    """The blocks at which a change is looked for, latest first."""
    points, point = [], length - SHORTEST
    while point >= SHORTEST:
        points.append(point)
        point -= max(SHORTEST, (length - point) // SPACING)
    return points


def _distances(white: Tensor, heard: Tensor, points: list[int]) -> Tensor:
    """``‖Σ aₜ wₜ wₜᴴ‖²`` ``(..., K, points)`` for each contrast ``a``, less its mean if the blocks' order is random."""
    count = heard.sum(-1).float()
    mean = scale(reciprocal(count), white.mT @ white.conj())
    after, distances = torch.zeros_like(mean), []
    for start, end in zip(points, [heard.shape[-1], *points], strict=False):
        after += white[..., start:end, :].mT @ white[..., start:end, :].conj()
        later = heard[..., start:].sum(-1).float()
        distance = torch.view_as_real(after - scale(later, mean)).square().sum((-3, -2, -1))
        distances.append(ratio(distance * (count - 1), later * (count - later)))
    return torch.stack(distances, dim=-1) - (1 - squared(mean).sum((-2, -1)))[..., None]


def _spread(white: Tensor, heard: Tensor) -> Tensor:
    """The standard deviation ``(..., K)`` of `_distances` for independent blocks: √2 times the centred kernel's rms."""
    # Each user's own blocks come first, and evenly spaced ones of them are taken.
    count, order = heard.sum(-1, keepdim=True), (~heard).byte().argsort(dim=-1, stable=True)
    number = torch.arange(min(PAIRED, heard.shape[-1]), device=heard.device)
    places = order.gather(-1, number * count.clamp(min=len(number)) // len(number))
    some, counted = white.take_along_dim(places[..., None], -2), heard.gather(-1, places)
    pairs = counted[..., :, None] & counted[..., None, :] & (number[:, None] != number)
    kernel = _centred(_centred(squared(some @ some.mH), pairs).mT, pairs)
    return ratio(2 * kernel.square().sum((-2, -1)), pairs.sum((-2, -1))).sqrt()


def _from_fading(white: Tensor, heard: Tensor, contrasts: Tensor) -> Tensor:
    """What correlation over time adds to `_distances`, ``Σ aₛ aₜ |ρ(s - t)|²`` over ``s ≠ t``, ``(..., K, points)``.

    A change of covariance leaves the channels of neighbouring blocks uncorrelated, and so does not show in ``ρ``.
    """
    length = heard.shape[-1]

    def lagged(power_spectrum: Tensor) -> Tensor:
        return torch.fft.ifft(power_spectrum)[..., 1:length]

    def spectrum(x: Tensor) -> Tensor:
        return squared(torch.fft.fft(x, 2 * length))

    pairs = lagged(spectrum(heard.float())).real.round()
    correlation = squared(ratio(lagged(spectrum(white.mT).sum(-2)), pairs))
    return (2 * lagged(spectrum(contrasts.float())).real * correlation[..., None, :]).sum(-1).clamp(min=0)


def _next_change(blocks: Blocks) -> Tensor:
    """The block ``(...)`` after the strongest change or the last jump, whichever is later; 0 if there is none."""
    slots = blocks.of_users(blocks.slots()).transpose(-3, -2)
    # Scaling the slots first keeps chance collisions with strong users from setting the whitening.
    energy, unit = squared(slots).sum(-1), _unit(slots)
    heard, neighbors = energy > 0, (unit[..., 1:, :] * unit[..., :-1, :].conj()).sum(-1)
    is_slow = squared(neighbors.sum(-1, keepdim=True)) > CORRELATED * squared(neighbors).sum(-1, keepdim=True)
    # Slow fading moves the energy as much as a change does, so a slow user's is not used.
    change = _strongest_change(blocks, _whitened(unit, unit), ~is_slow * _levels(energy, heard), heard)
    return torch.maximum(change, _last_jump(unit, heard).amax(-1)) if is_slow.any() else change


def _strongest_change(blocks: Blocks, white: Tensor, level: Tensor, heard: Tensor) -> Tensor:
    """The block ``(...)`` just after the most significant change of covariance, or 0 if there is none."""
    points, time = _points(len(blocks)), torch.arange(len(blocks), device=white.device)
    places = time.new_tensor(points)
    # A contrast has unit length. It is positive on the user's blocks after the point, and negative on those before.
    after = _centred((time >= places[:, None]).double(), heard[..., None, :])
    size = after.norm(dim=-1, keepdim=True)
    contrasts = ratio(after, size)
    # The level is one more feature, weighted as one dimension in N. It shows a change of gain, which `white` hides.
    of_level = ((contrasts @ level[..., None])[..., 0].square() - 1) / blocks.antennas
    excess = _distances(white, heard, points) + of_level
    spread = (_spread(white, heard).square() + 2 / blocks.antennas**2).sqrt()
    # Blocks that keep one schedule have the same users colliding, and count as one.
    limit = SURPRISE * repeats(blocks.pilot_index, blocks.pilots) * spread[..., None]
    power = blocks.powers()[0].log().mT.expand(heard.shape)
    excess = excess * (ratio(contrasts @ power[..., None], size)[..., 0].abs().exp() < POWER_STEP)
    if (excess > limit).any():
        limit = limit + FADING_MARGIN * _from_fading(white, heard, contrasts)
    # The users who have changed vote on the place, each by its significance.
    changed = (excess > limit).any(-1, keepdim=True)
    best = (changed * excess / spread[..., None]).sum(-2).argmax(-1)
    # The change may lie up to halfway to the next later point, and even a few stale blocks of a strong user do harm.
    return (places[best] + places[(best - 1).clamp(min=0)]) // 2 * changed.any(-2)[..., 0]


@torch.no_grad()
def last_change(blocks: Blocks) -> Tensor:
    """The first block ``(...)`` of the last stretch in which no user's covariance changes."""
    start = blocks.pilot_index.new_zeros(blocks.batch_shape)
    if start.is_meta:
        return start
    # After each change that is found, the rest is searched again. A station's blocks before it count as silent.
    time = torch.arange(len(blocks), device=start.device)
    while len(blocks) - (first := int(start.min())) >= 2 * SHORTEST:
        index = blocks.pilot_index.masked_fill((time < start[..., None])[..., None], -1)
        found = _next_change(blocks._with(pilot_index=index, data=None)[first:])
        if not (first + found > start).any():
            break
        start = torch.maximum(start, first + found)
    return start
