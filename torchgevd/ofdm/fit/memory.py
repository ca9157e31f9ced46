"""Between `Covariances`, which users keep in physical units, and the `Prior` of one observation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from ...linalg.basics import double, ratio, reciprocal, safe_sqrt, scale, squared, trace
from ...signals.numerology import BLOCK, symbol_time
from ..covariances import Covariances
from ..grid import Grid, fold
from . import inference
from .inference import Problem, Round
from .interference import POOLED_ONLY, Interference, spiked
from .learning import KNOWN_STEP, Support
from .observation import Layout, Observation
from .plan import delay_count
from .prior import Prior
from .tiles import positions


def recall(known: Covariances, layout: Layout, spacing: float) -> tuple[Prior, Tensor]:
    """The prior for an observation, and the slots ``(B, K)`` that it rests on. Its neighbours are new users."""
    own, users = known.beams.shape[-3], layout.gain.shape[-1]
    count, unit = delay_count(layout.in_frequency.size), 2 * math.pi * symbol_time(spacing)
    # Each new delay gets the power between its two edges, which suits a finer grid as well as a coarser one.
    below, (first, second) = pad(known.delay_profile.cumsum(-1), (1, 0)), known.delays[:2]
    edges = (positions(count + 1, below.device) - (count + 1) / 2) / (count * spacing)
    place = ((edges - first) / (second - first) + 1 / 2).clamp(0, below.shape[-1] - 1)
    low = place.long().clamp(max=below.shape[-1] - 2)
    profile = torch.lerp(below[..., low], below[..., low + 1], place - low).diff().clamp(min=0)
    shift = known.shift * (count * spacing)
    profile = torch.fft.ifftshift(profile, -1) / layout.gain[:, :own, None]
    prior = Prior(
        profile, known.beams, known.power.sum(-1), unit * known.offset, (unit * known.doppler).square(), shift
    )
    recalled = prior.with_spectrum(prior.spectrum)[0], known.count.amax((-2, -1))
    if own == users:
        return recalled
    # A neighbour has nothing but the first user's beams.
    prior, slots = pytree.tree_map(lambda x: pad(x.movedim(1, -1), (0, users - own)).movedim(-1, 1), recalled)
    return prior._replace(beams=known.beams[:, [*range(own), *[0] * (users - own)]]), slots


def background(known: Covariances, layout: Layout, observed: Observation) -> Interference | None:
    """The mean background as the noise to start from, unless some station has none."""
    if not level(known).all():
        return None
    weights = known.samples / (known.samples.sum(-1, keepdim=True) * layout.level[:, None])
    covariance = scale(weights, known.background).sum(1, keepdim=True).conj()
    covariance = covariance.expand(-1, observed.seen.shape[1], -1, -1)
    return spiked(covariance, known.samples.sum(-1, keepdim=True), observed.seen, observed)


def support(problem: Problem) -> Support:
    """A fit's steps need no evidence for a known user, since the result is averaged with that of the earlier slots."""
    known = problem.earlier > 0
    directions = KNOWN_STEP if problem.memory.has_array else ratio(problem.slots, problem.slots + problem.earlier)
    return Support.none(problem.slots)._replace(delays=KNOWN_STEP * known.double(), directions=directions * known)


def level(known: Covariances) -> Tensor:
    """The mean power ``(B,)`` of the background at one antenna."""
    return ratio((trace(known.background) * known.samples).sum(-1), known.samples.sum(-1)) / known.beams.shape[-2]


def remember(
    grid: Grid,
    layout: Layout,
    problem: Problem,
    last: Round,
    noise: Interference,
    support: Support,
    known: Covariances | None,
    keep: float,
) -> Covariances:
    """What the ``last`` round has shown, with what was ``known``, which counts ``keep`` times as much as before."""
    observed, own = problem.observed, slice(grid.users)
    rows = fold(inference.studentised(last)[0].movedim(2, -1), 2 * BLOCK).permute(0, 5, 3, 1, 2, 4).flatten(3)
    sums, samples = (
        scale(layout.level[:, None], double(rows @ rows.mH)),
        fold(observed.seen.mT, 2 * BLOCK).sum((1, 2, 3)),
    )
    slots, earlier, samples = problem.slots, keep * problem.earlier, double(samples)
    if known is not None:
        # Slots that are drowned in noise say little about the users, whether they are the present or the earlier ones.
        power = (torch.minimum(last.prior.power, problem.memory.power).sum(-1) * layout.level).detach()
        now = ratio(trace(sums).sum(-1), samples.sum(-1)) / grid.antennas
        quieter = torch.where(now > 0, (power + level(known)) / (power + now).clamp(min=torch.finfo().tiny), 1)[:, None]
        new, old = quieter.clamp(max=1), 1 / quieter.clamp(min=1)
        slots, earlier, before = new * slots, old * earlier, keep * old * known.samples
        sums, samples = scale(new, sums) + scale(before, known.background), new * samples + before
    share = ratio(slots, slots + earlier)
    # A known user's step is one of many, whose mean needs no evidence from each.
    delays, directions = (x.masked_fill(problem.earlier > 0, 1) for x in support[:2])
    support = Support(delays, directions, support.power)
    prior = inference.learn(problem, last, support, share)[0]
    if problem.earlier.any():
        prior = prior.towards(problem.memory, 1 - share)
    unit = 2 * math.pi * symbol_time(grid.spacing)
    length = safe_sqrt(squared(prior.beams).sum(-2))
    spectrum, profile = prior.spectrum * length.square(), torch.fft.fftshift(prior.profile, -1) * layout.gain[..., None]
    power = spectrum[:, own, :, None] * profile[:, own, None, :]
    pooled_only = torch.tensor(POOLED_ONLY, dtype=torch.float64, device=power.device).expand(len(power), -1)
    return Covariances(
        grid.spacing,
        grid.subcarriers,
        whole_symbol=True,
        beams=(prior.beams * reciprocal(length)[..., None, :])[:, own],
        power=power,
        count=(slots + earlier)[:, own, None, None].expand_as(power),
        offset=prior.offset[:, own] / unit,
        shift=prior.shift[:, own] / (profile.shape[-1] * grid.spacing),
        doppler=safe_sqrt(prior.spread[:, own]) / unit,
        background=scale(reciprocal(samples), sums),
        weights=pooled_only if noise.next_shares is None else double(noise.next_shares.mean(1)),
        samples=samples,
    )
