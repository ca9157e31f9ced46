"""Data symbols with a mean and a variance, as further observations of the same model as the pilots."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from ...linalg.basics import combine, double, hermitian, identity, inverse_root, ratio, scale, squared, trace
from ...signals.numerology import BLOCK
from ..grid import fold
from ..tuning import FLOOR
from . import inference, interference, motion
from .combs import Combs
from .inference import Problem
from .interference import Interference
from .learning import Support
from .observation import Observation
from .paths import Paths
from .peaks import find_peaks, with_peaks
from .plan import timing
from .prior import Prior
from .subcarriers import on_each_subcarrier
from .system import System, in_time, responses
from .tiles import positions


class SlotPrecision(NamedTuple):
    """The `Precision` of all elements. The pilots keep their own, and the data have one for each resource block.

    Attributes:
        pilots: that of the pilots, which lie on the ``symbols`` ``(L,)``.
        data: ``(B, T, F, S)``, 1 on the data elements.
        whitener: ``(B, T, G, S or 1, N, N)``, which multiplies rows from the right.
    """

    pilots: Interference
    symbols: Tensor
    data: Tensor
    whitener: Tensor

    @property
    def weight(self) -> Tensor:
        return self.data.index_add(3, self.symbols, self.pilots.weight)

    def __call__(self, signal: Tensor) -> Tensor:
        rows = signal if signal.ndim == 6 else signal[..., None, :]
        size, (groups, symbols) = rows.shape[2], self.whitener.shape[2:4]
        blocks = pad(rows, (0, 0, 0, 0, 0, 0, 0, groups * BLOCK - size)).unflatten(2, (groups, BLOCK)).transpose(3, 4)
        solved = blocks.reshape(*blocks.shape[:3], symbols, -1, rows.shape[-1]) @ self.whitener @ self.whitener.mH
        solved = solved.view(blocks.shape).transpose(3, 4).flatten(2, 3)[:, :, :size] * self.data[..., None, None]
        return solved.view(signal.shape).index_add(3, self.symbols, self.pilots(signal.index_select(3, self.symbols)))

    def summed(self, energy: Tensor) -> Tensor:
        blocks = fold((energy * self.data[:, :, None]).mT).sum(-1).mT
        blocks = blocks.sum(-1, keepdim=True) if self.whitener.shape[3] == 1 else blocks
        matrices = double(self.whitener).flatten(2, 3)
        data = combine(blocks.flatten(3), matrices @ matrices.mH).conj()
        return hermitian(data) + self.pilots.summed(energy.index_select(4, self.symbols))


class Data(NamedTuple):
    """All elements of some slots, in the units and the layout of an `Observation`.

    Attributes:
        mean, variance: the posterior of each user's symbols.
        inside: ``(B, T, F, S)``, 1 on the elements that the grid has.
        covariance: ``(B, T, G, S or 1, N, N)``, of the interference.
    """

    received: Tensor
    mean: Tensor
    variance: Tensor
    inside: Tensor
    covariance: Tensor


def _channel(paths: Paths, users: slice, times: Tensor) -> Tensor:
    """The channels ``(B, T, K, F, times, N)`` of some ``users``."""
    gains, mode, cycles = (x[:, :, users] for x in (paths.gains, paths.mode, paths.cycles))
    modes = motion.modes(paths.observed, paths.prior.offset, paths.prior.spread, times)[
        :, :, users, :, : mode.shape[-1]
    ]
    frequencies = positions(paths.observed.seen.shape[2], gains.device)
    return in_time(modes.to(gains.dtype), responses(gains, mode, cycles, frequencies))


def without_neighbors(problem: Problem, prior: Prior, paths: Paths, users: int) -> tuple[Problem, Prior]:
    """The pilots' problem and prior for the first ``users`` alone, with the others' ``paths`` subtracted.

    The data of other cells are unknown and would add nothing to their paths, yet cost as much as our own.
    """
    pilots, plan = problem.observed, problem.plan
    if pilots.sent.shape[2] == users:
        return problem, prior
    others = _channel(paths, slice(users, None), pilots.symbols) * pilots.sent[:, :, users:, ..., None]
    pilots = pilots._replace(received=pilots.received - others.sum(2), sent=pilots.sent[:, :, :users])
    memory, earlier, slots, prior = pytree.tree_map(
        lambda x: x[:, :users], (problem.memory, problem.earlier, problem.slots, prior)
    )
    return Problem(pilots, plan.of_first(users), memory, earlier, slots, problem.tuning), prior


def refine(problem: Problem, data: Data, prior: Prior, noise: Interference, paths: Paths) -> tuple[Paths, Prior]:
    """One round on all elements, from the last ``paths``: the new ones, and the prior for the next round.

    ``problem`` and ``noise`` are those of the pilots. The gradient of the data's likelihood in a user's channel is
    ``W (x* (y - Σ h x) - v h)`` for posterior means ``x`` and variances ``v``. Expectation maximisation would solve for
    ``h`` in both terms. Here the second is taken at the last channel, and folded into ``y`` over each resource block
    of each symbol. The fixed point is the same, the step is longer, and the means are then plain pilots.
    """
    pilots, tuning = problem.observed, problem.tuning
    symbols, times = pilots.symbols.long(), positions(data.inside.shape[3], data.inside.device)
    free = data.inside.index_add(3, symbols, -pilots.seen)
    mean, channel = data.mean * free[:, :, None], _channel(paths, slice(data.mean.shape[2]), times)
    unknown, known = (fold(x.mT).sum(-1) for x in (data.variance * free[:, :, None], squared(mean)))
    share = ratio(unknown, known).repeat_interleave(BLOCK, -1)[..., : mean.shape[3]].mT
    # The step is that of expectation maximisation times 1 + v / |x|², and past twice that it may overshoot. So a user
    # whose symbols are mostly unknown is only cancelled, and keeps to its pilots.
    usable = (known - unknown).sum((3, 4), keepdim=True) > 0
    received = data.received * free[..., None] - (channel * (share.where(usable, 1) * mean)[..., None]).sum(2)
    mean = mean * usable
    observed = Observation(
        received.index_add(3, symbols, pilots.received), mean.index_add(4, symbols, pilots.sent), data.inside, times
    )
    floor = scale(FLOOR * (1 + trace(data.covariance)), identity(data.covariance))
    precision = SlotPrecision(noise, symbols, free, inverse_root(data.covariance.conj() + floor).mH.to(channel.dtype))
    follows, gap = timing(observed)
    # The data show how the channel changes, even where a single burst of pilots does not.
    start = motion.first_spread(times[-1] / 2, tuning)
    moving = prior._replace(spread=torch.where(prior.spread > 0, prior.spread, start))
    plan = problem.plan._replace(follows=follows, gap=gap, pace=gap, combs=Combs.of(observed.sent))
    problem = problem._replace(observed=observed, plan=plan)
    system = System(observed, problem.plan, moving, precision, tuning)
    unexplained = precision(observed.received - (channel * observed.sent[..., None]).sum(2))
    peaks = find_peaks(system, unexplained, problem.plan, moving, tuning)
    # A user who keeps to its pilots keeps its prior too, since more rounds on the same pilots would fit their noise.
    learns = usable.any(1).flatten(1)
    last = inference.solve(problem, inference.where(learns, with_peaks(moving, peaks), prior), precision, channel)
    paths = Paths.of(problem, last, peaks._replace(profile=torch.zeros_like(peaks.profile)))
    learnt = inference.learn(problem, last, Support.none(problem.slots))[0]
    return paths, inference.where(learns, learnt, prior)


def pilot_noise(problem: Problem, residual: Tensor, taken: Tensor | None, shares: Tensor | None) -> Interference:
    """The interference of the pilots again, from what a posterior keeps."""
    observed, tuning = problem.observed, problem.tuning
    taken = observed.symbols.new_zeros(observed.seen.shape[:2]) if taken is None else taken
    noise = interference.pooled(residual, taken, observed, None, tuning)
    noise = interference.pooled(residual, taken, observed, noise, tuning)
    return noise if shares is None else on_each_subcarrier(residual, observed, noise, shares, tuning)
