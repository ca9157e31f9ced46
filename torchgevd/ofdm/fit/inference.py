"""The rounds that find the channels, the prior and the interference of some slots together.

One round, `advance`, goes

    prior, noise ──solve──> channels ──> residual ──> next noise, new paths, and the next prior.

`infer` is the loop around it. A new user starts from `textbook`, and a known one from its earlier slots.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...core.arrays import AntennaLayout
from ...linalg.basics import double, identity, scale, squared
from ..tuning import Tuning
from . import interference, learning, motion, textbook
from .beams import array_beams
from .interference import Interference, Precision
from .learning import Slots, Support
from .observation import Observation
from .peaks import Peaks, find_peaks, with_peaks
from .plan import Plan
from .prior import Prior
from .system import System, in_time, residual_of, score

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
        system, z, channel: the linear model, the posterior mean in its coordinates, and the channels that follow.
        residual: ``y - Σ h x``.
        score: the log-likelihood's gradient ``x* W residual`` in each user's channel.
    """

    prior: Prior
    system: System
    z: Tensor
    channel: Tensor
    residual: Tensor
    score: Tensor
    converged: Tensor


class State(NamedTuple):
    """What one round hands to the next.

    Attributes:
        noise: one covariance for the whole band.
        channel, residual: those of the last round, from which the next one starts.
        outside: `Peaks.outside` of the last round with a pooled covariance. A subcarrier's own would null such a path.
        rest: what `studentised` gave for it.
        searching: whether each user ``(B, K)`` still takes its delays from `textbook.search`.
        confirmed: whether a residual has confirmed each problem's ``(B,)`` noise.
    """

    prior: Prior
    noise: Interference
    support: Support
    searching: Tensor
    confirmed: Tensor
    channel: Tensor | None = None
    residual: Tensor | None = None
    rest: tuple[Tensor, Tensor] | None = None
    outside: Tensor | None = None


def solve(problem: Problem, prior: Prior, precision: Precision, start: Tensor | None) -> Round:
    """The posterior, found from the channel ``start``."""
    observed = problem.observed
    system = System(observed, problem.plan, prior, precision, problem.tuning)
    solution = system.solve(start)
    channel = system.channel(solution.value)
    residual = residual_of(observed, channel, observed.received)
    return Round(
        prior, system, solution.value, channel, residual, score(observed, precision, residual), solution.converged
    )


def peaks_of(problem: Problem, last: Round) -> Peaks:
    """What the ``last`` round has left unexplained."""
    return find_peaks(last.system, last.score, problem.plan, last.prior, problem.tuning)


def learn(problem: Problem, last: Round, support: Support, share: Tensor | None = None) -> tuple[Prior, Support]:
    """A better prior than that of the ``last`` round. These slots have the ``share`` ``(B, K)`` of all the evidence."""
    slots = Slots(problem.slots, problem.earlier, torch.ones_like(problem.slots) if share is None else share)
    prior, support = learning.learn(last.system, last.z, problem.plan, last.prior, support, slots, problem.tuning)
    return prior._replace(offset=_offset(problem, last)), support


def _offset(problem: Problem, last: Round) -> Tensor:
    """Each user's frequency offset after the ``last`` round."""
    observed, offset = problem.observed, last.prior.offset
    if len(observed.symbols) == 1:
        return offset
    phase = learning.phase_of_symbols(last.system, last.z, last.channel, last.score)
    return motion.learn_offset(*phase, observed, problem.plan, offset, problem.memory.offset, problem.tuning)


def studentised(last: Round) -> tuple[Tensor, Tensor]:
    """The residual, raised by the noise that the estimate took up, and those degrees of freedom ``(B, T)`` per antenna.

    Along a user's own directions the plain residual is too small by ``√(1 - leverage)``. The noise there would seem
    to fall with every round.
    """
    system, residual = last.system, last.residual
    values, vectors = system.pencil.values.to(system.snr.dtype), system.pencil.vectors.to(residual.dtype)
    design, left = squared(in_time(system.modes, system.basis)).flatten(3, 4), 1 / (1 + system.snr)
    variance = design @ (values[..., None, :] * left)
    leverage = variance * system.energy.flatten(3)[..., None]
    # Users who share an element take up its noise together. Their directions differ, so the others count by their mean.
    others = leverage.mean(-1, keepdim=True)
    root = (1 - leverage - (others.sum(2, keepdim=True) - others)).clamp(min=system.tuning.negligible).sqrt()
    factor = variance * system.observed.energy.flatten(3)[..., None] / (root * (1 + root))
    taken = (system.precision(residual).flatten(2, 3)[:, :, None] @ vectors.conj() * factor) @ vectors.mT
    return residual + taken.sum(2).view(residual.shape), double(others.sum((2, 3, 4)))


def _searched(problem: Problem, state: State, array: AntennaLayout | None) -> Prior:
    """The prior in which the users who are still searching have their best window, and no directions."""
    prior = state.prior
    seen = textbook.despread(problem.observed, state.noise, prior.offset, state.residual, state.channel, state.rest[1])
    profile, shift = textbook.search(seen, problem.plan, state.noise, problem.tuning)
    if array is not None:
        rows = state.channel.movedim(2, 1).flatten(2, 4)
        prior = prior._replace(beams=array_beams(array, double(rows.mT @ rows.conj())))
    new = prior._replace(profile=profile, shift=shift).isotropic()
    return new if state.searching.all() else where(state.searching, new, state.prior)


def first_state(problem: Problem, background: Interference | None) -> State:
    """The state to start from. Known users and their ``background`` need no work.

    With a new user the noise is not known either. It is taken to be low and white, so that the users get all that
    their delays can explain. What they leave shows the noise, and any jammer in it.
    """
    observed, tuning, new = problem.observed, problem.tuning, (problem.earlier == 0) & (problem.slots > 0)
    spread = problem.memory.spread.maximum(motion.first_spread(problem.plan.gap, tuning))
    offset = motion.first_offset(observed, problem.plan.gap, problem.memory.offset)
    prior = problem.memory._replace(offset=offset, spread=spread)
    support = Support(*[torch.zeros_like(problem.slots)] * 2)
    confirmed = torch.zeros_like(new[:, 0])
    if background is not None and not new.any():
        return State(prior, background, support, new, confirmed)
    everything = interference.before_any_fit(observed, tuning)
    seen = textbook.despread(observed, everything, prior.offset, observed.received, None, None)
    prior = where(new, prior._replace(profile=textbook.widest_guess(seen, problem.plan, tuning)).isotropic(), prior)
    white = torch.full_like(everything.white, tuning.negligible)
    last = solve(
        problem, prior, Interference(everything.weight, scale(white.rsqrt(), identity(observed.received)), white), None
    )
    rest = studentised(last)
    noise = interference.pooled(*rest, observed, everything, tuning)
    return State(
        prior._replace(offset=_offset(problem, last)), noise, support, new, confirmed, last.channel, last.residual, rest
    )


def advance(problem: Problem, state: State, last: Round) -> tuple[State, Tensor]:
    """The state after the ``last`` round, and whether each problem ``(B,)`` has settled.

    It has once its noise has stayed and few paths are new. A prior is learnt only under a noise that the residual
    confirms. Under one that is too low it would take noise for paths, and under one that still holds the users it
    would lose them.
    """
    observed, tuning, rest = problem.observed, problem.tuning, studentised(last)
    noise = interference.pooled(*rest, observed, state.noise, tuning)
    confirmed = state.confirmed | (_change(state.noise, noise, observed) < tuning.settled)
    prior, support = learn(problem, last, state.support)
    prior = prior._replace(spread=prior.spread.maximum(problem.memory.spread))
    if not confirmed.all():
        prior, support = where(confirmed, (prior, support), (last.prior._replace(offset=prior.offset), state.support))
    peaks = peaks_of(problem, last)
    settled = confirmed & (peaks.share < 1 - 1 / tuning.settled).all(-1)
    searching = state.searching & ~confirmed[:, None]
    outside = peaks.outside if last.system.precision is state.noise else state.outside
    return State(
        with_peaks(prior, peaks), noise, support, searching, confirmed, last.channel, last.residual, rest, outside
    ), settled


def infer(
    problem: Problem, state: State, array: AntennaLayout | None, steps: int, local: bool, shares: Tensor | None
) -> tuple[Round, Interference, State]:
    """The last round, its interference, and the state that it started from.

    The first rounds take one covariance for the whole band, and repeat until they have settled. Then ``steps`` rounds
    follow, with a covariance for each subcarrier if ``local``.
    """
    active = torch.ones_like(state.confirmed)
    for _ in range(problem.tuning.most_rounds):
        prior = _searched(problem, state, array) if state.searching.any() else state.prior
        new, settled = advance(problem, state, solve(problem, prior, state.noise, state.channel))
        # A problem that has settled keeps its state, so that it does not depend on the others of its batch.
        state, active = new if active.all() else where(active, new, state), active & ~settled
        if not active.any():
            break
    state = state._replace(confirmed=torch.ones_like(active))
    for step in range(steps):
        noise = state.noise
        if local:
            noise = interference.local(*state.rest, problem.observed, noise, shares, problem.tuning)
        last, shares = solve(problem, state.prior, noise, state.channel), noise.next_shares
        if step < steps - 1:
            state = advance(problem, state, last)[0]
    return last, noise, state


def _change(old: Interference, new: Interference, observed: Observation) -> Tensor:
    """The factor ``(B,)`` by which the noise has risen or fallen, as a mean over its directions and the slots."""
    before, after, seen = old.whitener.detach(), new.whitener.detach(), observed.seen.sum((2, 3))
    both = torch.linalg.solve_triangular(torch.stack([before, after]), torch.stack([after, before]), upper=True)
    return ((squared(both).sum(-1).mean(-1) * seen).sum(-1) / seen.sum(-1).clamp(min=1)).amax(0)


def where(mask: Tensor, new: Tree, old: Tree) -> Tree:
    """The tensors of ``new`` where the ``mask`` on their first axes holds, and those of ``old`` elsewhere."""

    def chosen(a: Tensor | None, b: Tensor) -> Tensor | None:
        return None if a is None else torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b)

    return pytree.tree_map(chosen, new, old)
