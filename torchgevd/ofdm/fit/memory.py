"""Between `Covariances`, which users keep in physical units, and the `Prior` of one observation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, ratio, reciprocal, safe_sqrt, scale, squared, trace
from ...signals.numerology import BLOCK, symbol_time
from ..covariances import Covariances
from ..grid import Grid, fold
from . import inference
from .inference import Problem, Round
from .interference import Interference
from .observation import Layout
from .plan import delay_count
from .prior import Prior
from .tiles import positions


def recall(known: Covariances, layout: Layout, spacing: float) -> tuple[Prior, Tensor]:
    """The prior for an observation, and the slots ``(B, K)`` that it rests on. Its neighbours are new users."""
    own, users = known.beams.shape[-3], layout.gain.shape[-1]
    known = known if own == users else known.select([*range(own), *[None] * (users - own)])
    count, unit = delay_count(layout.in_frequency.size), 2 * math.pi * symbol_time(spacing)
    # Each new delay gets the power between its two edges, which suits a finer grid as well as a coarser one.
    below, (first, second) = pad(known.delay_profile.cumsum(-1), (1, 0)), known.delays[:2]
    edges = (positions(count + 1, below.device) - (count + 1) / 2) / (count * spacing)
    place = ((edges - first) / (second - first) + 1 / 2).clamp(0, below.shape[-1] - 1)
    low = place.long().clamp(max=below.shape[-1] - 2)
    profile = torch.lerp(below[..., low], below[..., low + 1], place - low).diff().clamp(min=0)
    profile = torch.fft.ifftshift(profile, -1) / layout.gain[..., None]
    prior = Prior(profile, known.beams, known.power.sum(-1), unit * known.offset, (unit * known.doppler).square())
    return prior.with_spectrum(prior.spectrum)[0], known.count.amax((-2, -1))


def level(known: Covariances) -> Tensor:
    """The mean power ``(B,)`` of the background at one antenna."""
    return ratio((trace(known.background) * known.samples).sum(-1), known.samples.sum(-1)) / known.beams.shape[-2]


def remember(
    grid: Grid,
    layout: Layout,
    problem: Problem,
    last: Round,
    noise: Interference,
    known: Covariances | None,
    keep: float,
) -> Covariances:
    """What the ``last`` round has shown, with what was ``known``, which counts ``keep`` times as much as before."""
    observed, own = problem.observed, slice(grid.users)
    rows = fold(inference.studentised(observed, last).movedim(2, -1), 2 * BLOCK).permute(0, 5, 3, 1, 2, 4).flatten(3)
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
    prior = inference.learn(problem, last, share)
    offset = torch.lerp(problem.memory.offset, prior.offset, share)
    unit = 2 * math.pi * symbol_time(grid.spacing)
    length = safe_sqrt(squared(prior.beams).sum(-2))
    spectrum, profile = prior.spectrum * length.square(), torch.fft.fftshift(prior.profile, -1) * layout.gain[..., None]
    power = spectrum[:, own, :, None] * profile[:, own, None, :]
    pooled_only = torch.tensor([0.0, 1.0, 0.0], dtype=torch.float64, device=power.device).expand(len(power), -1)
    return Covariances(
        grid.spacing,
        grid.subcarriers,
        whole_symbol=True,
        beams=(prior.beams * reciprocal(length)[..., None, :])[:, own],
        power=power,
        count=(slots + earlier)[:, own, None, None].expand_as(power),
        offset=offset[:, own] / unit,
        doppler=safe_sqrt(prior.spread[:, own]) / unit,
        background=scale(reciprocal(samples), sums),
        weights=pooled_only if noise.shares is None else double(noise.shares.mean(1)),
        samples=samples,
    )
