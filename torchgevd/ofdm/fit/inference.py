"""One round of finding the channels, the prior and the interference of some slots together.

With the prior ``R`` of `system` and the interference ``Q`` of `interference`, a round is

    ĥ = R Xᴴ (X R Xᴴ + Q)⁻¹ y        `solve`
    r = (y - X ĥ) / √(1 - leverage)   `studentised`
    Q ← the covariance of r           `interference.pooled`
    R ← R after one step, and with the paths that r still shows        `learning` and `peaks`

`advance` does the last three, and `rounds` holds the loop around it.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...linalg.basics import double, ratio, squared
from ..tuning import Tuning
from . import interference, learning, motion
from .interference import Interference, Precision
from .learning import Slots, Support
from .observation import Observation
from .peaks import Peaks, find_peaks, with_peaks
from .plan import Plan
from .prior import Prior
from .system import System, in_time

Tree = TypeVar("Tree")


class Problem(NamedTuple):
    """What all rounds share.

    Attributes:
        memory: the prior that earlier slots gave, or an empty one.
        earlier, slots: the number ``(B, K)`` of those slots, and of the present ones, that hold each user.
    """

    observed: Observation
    plan: Plan
    memory: Prior
    earlier: Tensor
    slots: Tensor
    tuning: Tuning


class Round(NamedTuple):
    """The posterior under one ``prior``.

    Attributes:
        system, z, values: the linear model, the posterior mean in its coordinates, and `System.of_modes` of that.
        residual, weighted: ``y - Σ h x``, and ``W`` times it.
        converged, moved: as `System.solve` found them.
    """

    prior: Prior
    system: System
    z: Tensor
    values: Tensor
    residual: Tensor
    weighted: Tensor
    converged: Tensor
    moved: Tensor

    @property
    def channel(self) -> Tensor:
        """Each user's channel ``(B, T, K, F, L, N)``. It is right only on the subcarriers where the user sends."""
        return in_time(self.system.modes, self.values)


class State(NamedTuple):
    """What one round hands to the next.

    Attributes:
        noise: one covariance for the whole band.
        searching: whether each user ``(B, K)`` still takes its delays from `textbook.search`.
        confirmed: whether a residual has confirmed each problem's ``(B,)`` noise.
        shares: ``(B, T, 3)``, as in `Interference`, for the next covariance of each subcarrier.
        channel, residual: those of the last round, from which the next one starts. Before the first they are zero.
        rest: what `studentised` gave for it.
        outside: `Peaks.outside` of the last round with a pooled covariance. A subcarrier's own would null such a path.
    """

    prior: Prior
    noise: Interference
    support: Support
    searching: Tensor
    confirmed: Tensor
    shares: Tensor
    channel: Tensor
    residual: Tensor
    rest: tuple[Tensor, Tensor]
    outside: Tensor


class Progress(NamedTuple):
    """What a round has done in each problem ``(B,)``.

    Attributes:
        settled: its noise has stayed, and its new paths explain little of the residual.
        falling: its residual, or a Doppler spread that still matters, has fallen by
            more than the factor `Tuning.settled`.
    """

    settled: Tensor
    falling: Tensor


def solve(problem: Problem, prior: Prior, precision: Precision, start: Tensor | None) -> Round:
    """The posterior, found from the channel ``start``."""
    observed = problem.observed
    system = System(observed, problem.plan, prior, precision, problem.tuning)
    solution, moved = system.solve(start)
    values = system.of_modes(solution.value)
    residual = observed.received - system.signal(values)
    return Round(prior, system, solution.value, values, residual, precision(residual), solution.converged, moved)


def peaks_of(problem: Problem, last: Round) -> Peaks:
    """What the ``last`` round has left unexplained."""
    return find_peaks(last.system, last.weighted, problem.plan, last.prior, problem.tuning)


def learn(problem: Problem, last: Round, support: Support, share: Tensor | None = None) -> tuple[Prior, Support]:
    """A better prior than that of the ``last`` round. These slots have the ``share`` ``(B, K)`` of all the evidence."""
    slots = Slots(problem.slots, problem.earlier, torch.ones_like(problem.slots) if share is None else share)
    prior, support = learning.learn(last.system, last.z, problem.plan, last.prior, support, slots, problem.tuning)
    return prior._replace(offset=offset_after(problem, last)), support


def offset_after(problem: Problem, last: Round) -> Tensor:
    """Each user's frequency offset after the ``last`` round."""
    observed, offset = problem.observed, last.prior.offset
    if len(observed.symbols) == 1:
        return offset
    phase = learning.phase_of_symbols(last.system, last.z, last.values, last.weighted)
    return motion.learn_offset(*phase, observed, problem.plan, offset, problem.memory.offset, problem.tuning)


def studentised(last: Round) -> tuple[Tensor, Tensor]:
    """The residual, raised by the noise that the estimate took up, and those degrees of freedom ``(B, T)`` per antenna.

    Along a user's own directions the plain residual is too small by ``√(1 - leverage)``. The noise there would seem
    to fall with every round.
    """
    system, residual, combs = last.system, last.residual, last.system.combs
    values, vectors = system.pencil.values.to(system.snr.dtype), system.pencil.vectors.to(residual.dtype)
    design = squared(in_time(system.modes, system.basis))
    variance = (design.flatten(3, 4) @ (values[..., None, :] / (1 + system.snr[..., system.heard, :]))).unflatten(
        3, design.shape[3:5]
    )
    leverage, sent = variance * combs.own(system.energy)[..., None], system.observed.sent[..., None]
    # Users who share an element take up its noise together. Their directions differ, so the others count by their mean.
    each = combs.on_band(leverage.mean(-1, keepdim=True)) * (sent != 0)
    together = each.sum(2, keepdim=True)
    root = (combs.own(1 - together + each) - leverage).clamp(min=system.tuning.negligible).sqrt()
    weighted = combs.own(last.weighted[:, :, None] * sent.conj()).flatten(3, 4) @ vectors.conj()
    taken = (weighted * (variance / root.addcmul(root, root)).flatten(3, 4)) @ vectors.mT
    taken = combs.on_band(taken.view(variance.shape)) * sent
    return residual + taken.sum(2), double(together.sum((2, 3, 4, 5)))


def advance(problem: Problem, state: State, last: Round) -> tuple[State, Progress]:
    """The state after the ``last`` round.

    A prior is learnt only under a noise that the residual confirms. Under one that is too low it would take noise for
    paths, and under one that still holds the users it would lose them.
    """
    observed, tuning, rest = problem.observed, problem.tuning, studentised(last)
    noise = interference.pooled(*rest, observed, state.noise, tuning)
    confirmed, prior, support = state.confirmed, last.prior, state.support
    if not confirmed.all():
        confirmed = confirmed | (_change(state.noise, noise, observed) < tuning.settled)
    if confirmed.any():
        prior, support = where(confirmed, learn(problem, last, support), (prior, support))
    if not confirmed.all():
        prior = prior._replace(offset=offset_after(problem, last))
    peaks, searching = peaks_of(problem, last), state.searching & ~confirmed[:, None]
    before, after = ((squared(x[0].detach()).sum(-1) * noise.weight).sum((1, 2, 3)) for x in (state.rest, rest))
    least = problem.memory.spread.maximum(tuning.negligible * motion.first_spread(problem.plan.pace, tuning))
    slowing = (last.prior.spread > tuning.settled * prior.spread) & (prior.spread > least)
    progress = Progress(
        settled=confirmed & (peaks.share.amax(-1) < 1 - 1 / tuning.settled),
        falling=(before > tuning.settled * after) | slowing.any(-1),
    )
    prior = with_peaks(prior._replace(spread=prior.spread.maximum(problem.memory.spread)), peaks)
    outside = peaks.outside if getattr(last.system.precision, "shares", None) is None else state.outside
    return State(
        prior, noise, support, searching, confirmed, state.shares, last.channel, last.residual, rest, outside
    ), progress


def _change(old: Interference, new: Interference, observed: Observation) -> Tensor:
    """The factor ``(B,)`` by which the noise has risen or fallen, as a mean over its directions and the slots."""
    before, after, energy = old.whitener.detach(), new.whitener.detach(), observed.energy.detach().sum(2)
    # A whitener's columns are orthogonal, so its inverse needs only their lengths.
    products, lengths = squared(before.mH @ after), squared(torch.stack([before, after])).sum(-2)
    traces = (torch.stack([products.sum(-1), products.sum(-2)]) / lengths.square()).mean(-1)
    weights = (torch.stack([old.weight, new.weight]).detach() * energy).sum((3, 4))
    sends = weights[0] > 0
    return ratio((traces * ratio(weights.flip(0), weights)).sum(-1), sends.sum(-1)).amax(0)


def where(mask: Tensor, new: Tree, old: Tree) -> Tree:
    """The tensors of ``new`` where the ``mask`` on their first axes holds, and those of ``old`` elsewhere."""

    def chosen(a: Tensor | None, b: Tensor) -> Tensor | None:
        return None if a is None else torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b)

    return new if mask.all() else pytree.tree_map(chosen, new, old)
