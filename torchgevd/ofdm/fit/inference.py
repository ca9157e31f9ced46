"""The rounds that find the channels, the prior and the interference of some slots together."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ...core.arrays import AntennaLayout
from ...linalg.basics import ratio, squared
from ..tuning import Tuning
from . import interference, learning, motion
from .interference import Interference, Precision
from .observation import Observation
from .plan import Plan
from .prior import Prior
from .system import System, in_time, residual_of, score

Tree = TypeVar("Tree")


class Problem(NamedTuple):
    """What all rounds share.

    Attributes:
        memory: the prior that earlier slots gave, or an empty one.
        earlier, slots: the number ``(B, K)`` of those slots, and of the present ones, that hold each user.
        jammed: whether each problem ``(B,)`` has been found to hold a jammer, if any has.
    """

    observed: Observation
    plan: Plan
    memory: Prior
    earlier: Tensor
    slots: Tensor
    tuning: Tuning
    jammed: Tensor | None = None

    @property
    def share(self) -> Tensor:
        """How much the present slots count ``(B, K)``. It is at least half, so that a changed channel shows."""
        return ratio(self.slots, self.slots + self.earlier.minimum(self.slots))


class Round(NamedTuple):
    """The posterior under one ``prior``: its ``system``, the mean ``z``, and the ``channel`` that follows from it."""

    prior: Prior
    system: System
    z: Tensor
    channel: Tensor
    converged: Tensor


def solve(problem: Problem, prior: Prior, precision: Precision, start: Tensor | None) -> Round:
    """The posterior, found from the channel ``start``."""
    system = System(problem.observed, problem.plan, prior, precision, problem.tuning)
    solution = system.solve(start)
    return Round(prior, system, solution.value, system.channel(solution.value), solution.converged)


def find_peaks(problem: Problem, prior: Prior, precision: Precision, channel: Tensor | None) -> learning.Peaks:
    """What the ``channel`` has left unexplained."""
    observed = problem.observed
    if channel is None:
        gradient = precision(observed.received)[:, :, None] * observed.sent.conj()[..., None]
    else:
        gradient = score(observed, precision, channel, observed.received)
    return learning.find_peaks(
        gradient, observed, problem.plan, prior, precision, problem.tuning, channel is None, problem.jammed
    )


def learn(problem: Problem, last: Round, share: Tensor | None = None) -> Prior:
    """A better prior for the next round, or for later slots if the present ones have a given ``share`` ``(B, K)``."""
    observed, memory, system = problem.observed, problem.memory, last.system
    adapting, share = share is None, problem.share if share is None else share
    prior = learning.learn(system, last.z, problem.plan, last.prior, share, problem.tuning)
    if len(observed.symbols) > 1:
        gradient = score(observed, system.precision, last.channel, observed.received)
        phase = learning.phase_of_symbols(system, last.z, last.channel, gradient)
        offset = motion.learn_offset(*phase, observed, problem.plan, prior.offset, memory.offset, problem.tuning)
        prior = prior._replace(offset=offset)
    if not problem.earlier.any():
        return prior
    kept = in_directions = 1 - share
    if adapting:
        # The memory counts less where the slot shows the user at other delays, in other directions or far weaker, as
        # after a change of its timing, a move, or a change of the receiver's gain.
        alike, level = prior.likeness(memory), ratio(prior.power, memory.power)
        trust = torch.where(prior.power > 0, (2 * alike).clamp(max=1) * (4 * level).clamp(max=1), 1)
        # Free directions would follow the slot's own noise, so they give the memory its full weight.
        in_directions = kept if prior.has_array else ratio(problem.earlier, problem.earlier + problem.slots)
        kept, in_directions = trust * kept, trust * in_directions
    # An offset is measured so well that the memory should not hold it back, unless it is to be kept for later slots.
    return prior.towards(memory, kept, in_directions)._replace(offset=prior.offset)


def studentised(observed: Observation, last: Round) -> Tensor:
    """The residual ``(B, T, F, L, N)``, raised by the noise that the estimate took up.

    Along a user's own directions the plain residual is too small by ``√(1 - leverage)``. The noise there would seem
    to fall with every round.
    """
    system, residual = last.system, residual_of(observed, last.channel, observed.received)
    values, vectors = system.pencil.values.to(system.snr.dtype), system.pencil.vectors.to(residual.dtype)
    design = squared(in_time(system.modes, system.basis)).flatten(3, 4)
    variance = design @ (values[..., None, :] / (1 + system.snr))
    leverage = variance * system.energy.flatten(3)[..., None]
    # Users who share an element take up its noise together. Their directions differ, so the others count by their mean.
    others = leverage.mean(-1, keepdim=True)
    root = (1 - leverage - (others.sum(2, keepdim=True) - others)).clamp(min=system.tuning.negligible).sqrt()
    factor = variance * observed.energy.flatten(3)[..., None] / (root * (1 + root))
    taken = (system.precision(residual).flatten(2, 3)[:, :, None] @ vectors.conj() * factor) @ vectors.mT
    return residual + taken.sum(2).view(residual.shape)


class _State(NamedTuple):
    """What one round hands to the next. Before the first there is no ``channel``."""

    prior: Prior
    residual: Tensor
    channel: Tensor | None


def _advance(problem: Problem, state: _State, noise: Interference, array: AntennaLayout | None, steps: int) -> _State:
    """One round: find new paths, solve, and learn."""
    prior, _, channel = state
    peaks = find_peaks(problem, prior, noise, channel)
    if channel is None and steps:
        # All that was received would show a known user's paths as new ones. They wait for the first residual.
        peaks = peaks._replace(profile=peaks.profile * (problem.earlier == 0)[..., None])
    last = solve(problem, learning.with_peaks(prior, peaks, array if channel is None else None), noise, channel)
    return _State(learn(problem, last), studentised(problem.observed, last), last.channel)


def _settle(
    problem: Problem, noise: Interference, array: AntennaLayout | None, steps: int
) -> tuple[_State, Interference]:
    """The rounds with one covariance for the whole band, from the first ``noise`` on."""
    observed, tuning = problem.observed, problem.tuning
    spread = problem.memory.spread.maximum(motion.first_spread(problem.plan.gap, tuning))
    offset = motion.first_offset(observed, problem.plan.gap, problem.memory.offset)
    state = _State(problem.memory._replace(offset=offset, spread=spread), observed.received, None)
    settled = tuning.settled if steps else tuning.settled**4  # With no steps, only a high SNR is worth more rounds.
    active = torch.ones(len(spread), dtype=torch.bool, device=spread.device)
    for _ in range(tuning.most_rounds):
        new = _advance(problem, state, noise, array, steps)
        later = interference.pooled(new.residual, observed, noise, tuning)
        before, after = (_whitened_power(x.residual, later) for x in (state, new))
        # Beside a jammer the white part of the noise takes some rounds to fall, and only then do the users show.
        again = (before > settled * after) | (noise.white > settled**4 * later.white).any(-1)
        if state.channel is None:
            again = again | problem.earlier.any(-1) & (steps > 0)
        else:
            # A problem that has settled keeps its state, so that it does not depend on the others of its batch.
            new, later = where(active, (new, later), (state, noise))
        state, noise, active = new, later, active & again
        if not active.any():
            break
    return state, noise


def infer(problem: Problem, array: AntennaLayout | None, steps: int) -> tuple[Problem, Round, Interference]:
    """The ``problem`` with what was found of jammers, the last round, and its interference.

    The first rounds take one covariance for the whole band, and repeat until the users' own signals have left the
    residual. Then ``steps`` rounds take one for each subcarrier. With no steps, one more pooled round ends the work.
    """
    observed, tuning = problem.observed, problem.tuning
    state, noise = _settle(problem, interference.pooled(observed.received, observed, None, tuning), array, steps)
    # Those rounds cannot tell a jammer from a strong user, and give the users a part of it. What is then still far
    # above the white noise is a jammer, so they start again with it known.
    power = ratio(squared(state.residual).mean(-1).sum((2, 3)), observed.seen.sum((2, 3)))
    if (jammed := (tuning.negligible * power > state.residual.shape[-1] * noise.white).any(-1)).any():
        problem = problem._replace(jammed=jammed)
        state, noise = where(jammed, _settle(problem, noise, array, steps), (state, noise))
    for step in range(steps):
        noise = interference.local(state.residual, observed, noise, tuning)
        if step < steps - 1:
            state = _advance(problem, state, noise, array, steps)
    prior, _, channel = state
    if not steps:
        # The first round cannot see past a strong interferer, so what it missed there is looked for once more.
        prior = learning.with_peaks(prior, find_peaks(problem, prior, noise, channel))
    return problem, solve(problem, prior, noise, channel), noise


def _whitened_power(residual: Tensor, noise: Interference) -> Tensor:
    return (squared(residual.detach().flatten(2, 3) @ noise.whitener).sum(-1) * noise.weight.flatten(2)).sum((1, 2))


def where(mask: Tensor, new: Tree, old: Tree) -> Tree:
    """The tensors of ``new`` where the ``mask`` on their first axes holds, and those of ``old`` elsewhere."""

    def chosen(a: Tensor | None, b: Tensor) -> Tensor | None:
        return None if a is None else torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b)

    return pytree.tree_map(chosen, new, old)
