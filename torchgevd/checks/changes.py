"""Whether the users' covariances change within a recording, as when users move or another takes one's place.

Each user's slots are whitened, and those before a point in time are compared with those after it. No fit is needed.

- The *shape* has changed if the mean ``w wᴴ`` of their directions ``w`` differs by more than chance and fading explain.
- The *level* has changed if their mean logarithmic energy does.
- To both tests, a standing user who *jumps* to another place looks like slow fading. So its mean slot is tested too.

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
DRAWS = 4  # It also has this many draws of a kept schedule, since in fewer a collision looks like a change.
SPACING = 8  # The points that are tried lie apart by at most one block in this many of those after them.
PAIRED = 128  # The kernel's spread is measured on all pairs of about this many blocks.
# A slowly fading channel differs between stretches of time under one covariance. A change of shape has to exceed this
# many times what such fading explains on average.
FADING_MARGIN = 5.0
LEAST_STEP = 1.4  # The least factor that counts as a change of level. A very slow fade makes smaller ones significant.
CORRELATED = 4.0  # Jumps are looked for only if a user's `neighbor_correlation` exceeds this.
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
    """``vectors`` ``(..., T, N)`` in coordinates where the directions of ``reference`` are white.

    Only directions count, so that no chance collision with a strong user, and no single jump, sets the whitening.
    """
    scatter = gram(_unit(reference).mT[..., None, :, :])
    loaded = scatter + RESOLUTION * isotropic(scatter) + scale(~scatter.any(-1).any(-1), identity(scatter))
    return vectors @ inverse_root(loaded).mT


def _centred(values: Tensor, counted: Tensor) -> Tensor:
    """``values`` less the mean of the ``counted`` ones along the last axis, and zero where they are not counted."""
    return counted * (values - ratio((counted * values).sum(-1, keepdim=True), counted.sum(-1, keepdim=True)))


def _points(length: int, shortest: int) -> list[int]:
    """The blocks at which a change is looked for, latest first."""
    points, point = [], length - shortest
    while point >= shortest:
        points.append(point)
        point -= max(SHORTEST, (length - point) // SPACING)
    return points


def _lagged(series: Tensor) -> Tensor:
    """``Σ x(t + τ) x(t)ᴴ`` ``(..., T)`` of ``series`` ``(..., N, T)`` for each lag ``τ`` from 0."""
    length = series.shape[-1]
    return torch.fft.ifft(squared(torch.fft.fft(series, 2 * length)).sum(-2))[..., :length]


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
    correlation = squared(ratio(_lagged(white.mT), _lagged(heard[..., None, :].float()).real.round()))
    weights = _lagged(contrasts[..., None, :].float()).real
    return (2 * weights * correlation[..., None, :])[..., 1:].sum(-1).clamp(min=0)


def _shape_scores(white: Tensor, heard: Tensor, contrasts: Tensor, points: list[int], kept_for: int) -> Tensor:
    """How clearly each user's shape changes at each point, ``(..., K, points)``; zero if it does nowhere."""
    excess, spread = _distances(white, heard, points) * contrasts.any(-1), _spread(white, heard)[..., None]
    # While a schedule is kept the same users collide, but they fade anew. So such blocks count as more than one.
    limit = SURPRISE * kept_for**0.5 * spread
    if (excess > limit).any():
        limit = limit + FADING_MARGIN * _from_fading(white, heard, contrasts)
    return ratio(excess, spread) * (excess > limit).any(-1, keepdim=True)


def _level_scores(energy: Tensor, heard: Tensor, contrasts: Tensor) -> Tensor:
    """The same for the level: the squared t-statistic of a step in the logarithm of ``energy`` ``(..., K, T)``.

    Its variance allows for fading. It is the sum of the residual's autocovariances up to the first negative one.

    Reference:
        C. J. Geyer, "Practical Markov chain Monte Carlo", 1992, for that sum.
    """
    level = _centred(torch.where(heard, energy, 1).log(), heard)
    steps = (contrasts @ level[..., None])[..., 0]
    best = steps.abs().argmax(-1, keepdim=True)
    fitted = steps.gather(-1, best) * contrasts.take_along_dim(best[..., None], -2)[..., 0, :]
    lagged = ratio(_lagged((level - fitted)[..., None, :]).real, heard.sum(-1, keepdim=True))
    variance = 2 * (lagged * (lagged > 0).cumprod(-1)).sum(-1, keepdim=True) - lagged[..., :1]
    scores, factor = ratio(steps.square(), variance), (fitted.amax(-1) - fitted.amin(-1)).exp()
    return scores * ((scores.amax(-1) > 2 * SURPRISE) & (factor > LEAST_STEP))[..., None]


def _last_jump(unit: Tensor, heard: Tensor) -> Tensor:
    """The block ``(..., K)`` just after the last abrupt turn of a channel that otherwise hardly moves, or 0.

    The mean slots on both sides of each block are compared.
    """
    order = (~heard).byte().argsort(dim=-1, stable=True)  # Each user's own blocks come first.
    unit, heard = unit.take_along_dim(order[..., None], -2), heard.gather(-1, order)
    # The steps from block to block hold all but the lasting channel, and so show what to whiten.
    white = _unit(_whitened(unit, unit.diff(dim=-2) * heard[..., 1:, None])).to(torch.complex64)
    sums = pad(white.cumsum(-2), (0, 0, 1, 0))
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


def _contrasts(blocks: Blocks, heard: Tensor, places: Tensor) -> Tensor:
    """Vectors ``(..., K, points, T)`` of unit length: positive on a user's blocks after a point, and negative before.

    They are zero where the user's stated power differs between the two sides.
    """
    time = torch.arange(len(blocks), device=places.device)
    after = _centred((time >= places[:, None]).double(), heard[..., None, :])
    energy, power = after.square().sum(-1, keepdim=True), blocks.powers()[0].log().mT.expand(heard.shape)
    same_power = ratio(after @ power[..., None], energy).abs().exp() < POWER_STEP
    return after * (same_power * reciprocal(energy).sqrt())


def _next_change(blocks: Blocks) -> Tensor:
    """The block ``(...)`` after the strongest change or the last jump, whichever is later; 0 if there is none."""
    kept_for = repeats(blocks.pilot_index, blocks.pilots)
    if not (points := _points(len(blocks), max(SHORTEST, DRAWS * kept_for))):
        return blocks.pilot_index.new_zeros(blocks.batch_shape)
    slots = blocks.of_users(blocks.slots()).transpose(-3, -2)
    whitened = _whitened(slots, slots)
    energy, white = squared(whitened).sum(-1), _unit(whitened).to(torch.complex64)
    heard, places = energy > 0, blocks.pilot_index.new_tensor(points)
    contrasts = _contrasts(blocks, heard, places)
    of_shape = _shape_scores(white, heard, contrasts, points, kept_for)
    # The users who have changed vote on the place, each by its significance.
    votes = (of_shape + _level_scores(energy, heard, contrasts)).sum(-2)
    best = votes.argmax(-1)
    # The change may lie up to halfway to the next later point, and even a few stale blocks of a strong user do harm.
    change = (places[best] + places[(best - 1).clamp(min=0)]) // 2 * votes.any(-1)
    if (neighbor_correlation(slots) > CORRELATED).any():
        return torch.maximum(change, _last_jump(_unit(slots), heard).amax(-1))
    return change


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
