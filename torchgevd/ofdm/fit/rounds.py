"""The loop around `inference.advance`: where it starts, and when it ends. The fit and the filter both run it.

1. `first_state`: a known user starts from its earlier slots, and a new one from a wide window around its own delay.
2. `settle`: rounds with one covariance for the whole band, until the residual confirms it. Meanwhile a new user has
   the `textbook` model. Known users who fit badly go through both steps `anew`.
3. `refine`: rounds with a covariance for each subcarrier.

A problem that has finished keeps its state, so that it does not depend on the others of its batch.
"""

import torch
from torch import Tensor

from ...core.arrays import AntennaLayout
from ...core.notices import SURPRISE
from ...linalg.basics import double, ratio, squared
from . import interference, motion, textbook
from .beams import array_beams
from .inference import Problem, Progress, Round, State, advance, offset_after, solve, studentised, where
from .interference import POOLED_ONLY, Interference
from .learning import Support
from .subcarriers import on_each_subcarrier

RISEN = 2  # A residual of this many times the usual power may hold paths that the prior lacks.
# The search for one user's window subtracts the others. With scrambled pilots those hold a part of the user, so where
# all take this share of the elements, they keep their wide windows and learn from there.
CROWDED = 1 / 4
WHITE_ROUNDS = 4  # They need so many rounds for that.
FAINT = 0.01  # Interference of this share of all that is received hardly changes which window is the best.
MOVED = 2 / 3  # A round that moves the channels by less than this share of their error is not worth another.


def first_state(problem: Problem, background: Interference | None) -> State:
    """The state to start from. Known users and their ``background`` need no work.

    With a new user the noise is not known either. It is taken to be low and white, so that the users get all that
    their delays can explain. What they leave shows the noise, and any jammer in it.
    """
    observed, tuning, new = problem.observed, problem.tuning, (problem.earlier == 0) & (problem.slots > 0)
    spread = problem.memory.spread.maximum(motion.first_spread(problem.plan.pace, tuning))
    offset = motion.first_offset(observed, problem.plan.gap, problem.memory.offset)
    prior, support = problem.memory._replace(offset=offset, spread=spread), Support.none(problem.slots)
    shares = observed.seen.new_tensor(POOLED_ONLY).expand(*observed.seen.shape[:2], -1)
    start = support, new, torch.zeros_like(new[:, 0]), shares
    if background is not None and not new.any():
        zero = observed.received.new_zeros(())
        residual = zero.expand(observed.received.shape)
        channel = zero.expand(*observed.sent.shape, observed.received.shape[-1])
        return State(prior, background, *start, channel, residual, (residual, shares[..., 0]), support.power)

    everything = interference.before_any_fit(observed, tuning)
    seen = textbook.despread(observed, everything, prior.offset, observed.received, None, None)
    prior = where(new, prior._replace(profile=textbook.widest_guess(seen, problem.plan, tuning)).isotropic(), prior)
    white = torch.full_like(everything.white, tuning.negligible)
    last = solve(problem, prior, everything.as_white(white), None)
    rest = studentised(last)
    noise = interference.pooled(*rest, observed, everything, tuning)
    prior = prior._replace(offset=offset_after(problem, last))
    state = State(prior, noise, *start, last.channel, last.residual, rest, support.power)
    scrambled = problem.plan.overlap.triu(1).sum((1, 2)) > tuning.negligible**2
    crowded = scrambled & (rest[1].sum(1) > CROWDED * observed.seen.sum((1, 2, 3)))
    return state._replace(searching=new & ~crowded[:, None], confirmed=crowded)


def _searched(problem: Problem, state: State, array: AntennaLayout | None) -> State:
    """The state in which the users who are still searching have their best window, and no directions."""
    prior, support = state.prior, state.support
    seen = textbook.despread(problem.observed, state.noise, prior.offset, state.residual, state.channel, state.rest[1])
    profile, shift, least = textbook.search(seen, problem.plan, state.noise, problem.tuning)
    if array is not None:
        rows = (state.channel * problem.observed.sent[..., None]).movedim(2, 1).flatten(2, 4)
        prior = prior._replace(beams=array_beams(array, double(rows.mT @ rows.conj())))
    new = prior._replace(profile=profile, shift=shift).isotropic(), support._replace(power=least)
    prior, support = where(state.searching, new, (state.prior, support))
    return state._replace(prior=prior, support=support)


def settle(problem: Problem, state: State, array: AntennaLayout | None) -> tuple[State, Progress]:
    """Rounds with the pooled covariance, until each problem has settled or has had `Tuning.most_rounds`.

    Where new users explain nearly all that is received, or `CROWDED` ones most of it, the rest may be their own missing
    paths. A coloured noise would null those, so there these rounds take it as white.
    """
    active, crowded = torch.ones_like(state.confirmed), state.confirmed
    white = state.searching.any(-1) | crowded
    if white.any():
        white = white & (_residual_power(problem, state) < torch.where(crowded, CROWDED, FAINT))
    progress = Progress(active, active)
    for step in range(1, problem.tuning.most_rounds + 1):
        start = _searched(problem, state, array) if state.searching.any() else state
        noise = where(white, start.noise.as_white(), start.noise) if white.any() else start.noise
        new = advance(problem, start, solve(problem, start.prior, noise, start.channel))
        state, progress = where(active, new, (state, progress))
        active = active & (~progress.settled | white & crowded & (progress.falling | (step < WHITE_ROUNDS)))
        if not active.any():
            break
    return state._replace(confirmed=torch.ones_like(active)), progress


def anew(
    problem: Problem, usual: Tensor, settled: tuple[State, Progress], array: AntennaLayout | None
) -> tuple[Problem, tuple[State, Progress]]:
    """Where known users have ``settled`` badly, as after a jump of their timing, try them as new ones.

    That is done if the residual has `RISEN` over the ``usual`` power ``(B,)`` of earlier slots, and kept if it then
    falls. It is also done for a user who has lost half of its power, and matches at an unlisted port's delay.
    """
    observed, state, known = problem.observed, settled[0], problem.earlier > 0
    left = _residual_power(problem, state)
    risen, lost = (left > RISEN * usual) & known.any(-1), (state.outside > SURPRISE) & known
    if lost.any():
        power = (squared(state.channel).mean(-1) * observed.energy).sum((1, 3, 4))
        lost = lost & (2 * power < problem.memory.power * observed.energy.sum((1, 3, 4)))
    if not (tried := lost | risen[:, None]).any():
        return problem, settled
    fresh = problem._replace(earlier=problem.earlier * ~tried)
    again = settle(fresh, first_state(fresh, None), array)
    kept = lost.any(-1) | risen & (problem.tuning.settled * _residual_power(problem, again[0]) < left)
    return problem._replace(earlier=where(kept, fresh.earlier, problem.earlier)), where(kept, again, settled)


def _residual_power(problem: Problem, state: State) -> Tensor:
    return ratio(squared(state.rest[0].detach()).mean(-1).sum((1, 2, 3)), problem.observed.seen.sum((1, 2, 3)))


def refine(
    problem: Problem, state: State, progress: Progress, steps: int, local: bool
) -> tuple[Round, Interference, State]:
    """The last round, its interference, and the state that it started from.

    A problem has ``steps`` rounds, with a covariance for each subcarrier if ``local``. It has fewer once its channels
    hardly move, and more while its residual falls: users on the same elements find their weak paths only in turn.
    """
    active, step = torch.ones_like(state.confirmed), 1
    while True:
        noise = state.noise
        if local:
            noise = on_each_subcarrier(state.rest[0], problem.observed, noise, state.shares, problem.tuning)
        last = solve(problem, state.prior, noise, state.channel)
        moving = last.moved > MOVED
        active = active & (progress.falling | moving if step < steps else progress.falling)
        if step >= max(steps, problem.tuning.most_rounds) or not active.any():
            return last, noise, state
        tried = state if noise.next_shares is None else state._replace(shares=noise.next_shares)
        state, progress = where(active, advance(problem, tried, last), (state, progress))
        step += 1
