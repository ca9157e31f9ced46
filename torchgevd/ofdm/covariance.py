"""Learning the users' spectra and the interference from the pilots of some slots."""

from functools import partial

import torch
from torch import Tensor, nn

from ..linalg.basics import combine, ratio, reciprocal, scale, squared, trace
from ..model.arguments import whole
from ..model.arrays import Receiver, checked_array
from ..model.notices import flagged, notify
from . import delays, prior
from .covariances import Covariances
from .grid import Grid
from .interference import Mixture, background_sums, fold, start_weights, without_residuals
from .model import Model, Posterior, update
from .motion import Motion
from .slots import Observed, Slots
from .system import without_own

STEPS = 6
SOLVER_STEPS = 10  # Each solve starts from the last one, so a few steps of conjugate gradients keep up with the fit.
# The next three are in radians a symbol, squared, and the speeds are for 3.5 GHz and a spacing of 30 kHz.
START_SPREAD = 0.03**2  # This is the Doppler spread of 60 km/h.
MOST_SPREAD = 0.5**2  # Past this, even pilots three symbols apart are nearly independent.
TURN_VARIANCE = 0.08**2  # This is the square of the offset that 3GPP TS 38.101 allows a handset, 0.1 ppm.
UNHEARD = 0.9  # A user with a predicted NMSE above this is reported.


def _start(seen: Observed, window: Tensor, array: Receiver | None) -> Model:
    """A first model from least squares."""
    slots, timing = seen.slots, seen.timing
    samples, burst = fold(slots.seen).sum((0, -3, -2)), timing.burst.to(slots.pilots.dtype)
    residual = seen.map(partial(_left_over, timing.polynomials.to(burst.dtype)), slots)
    background = scale(reciprocal(samples), background_sums(residual))
    weights = start_weights(background).expand(*samples.shape[:-1], -1)

    def least_squares(slots: Slots) -> tuple[Tensor, Tensor, Tensor]:
        precision = Mixture(slots.received, slots.seen, background).precision(without_residuals(weights))
        matched = slots.pilots.conj()[..., None, :] * slots.received[..., None, :, :, :]
        taps = delays.to_delay(torch.einsum("...lb,...lnf->...bnf", burst, matched))
        energy = (squared(slots.pilots).sum(-1)[..., None] * burst.real).sum(-2)
        return scale(reciprocal(energy), taps), combine(squared(slots.pilots).sum(-2), precision), (energy > 0).sum(-1)

    taps, information, bursts = seen.map(least_squares, slots)
    view = prior.View(information.mean(0), slots.coherence.mean(0), window)
    spectra, weight = prior.start(taps.movedim(0, -4).flatten(-4, -3), bursts.sum(0).to(samples.dtype), view, array)
    products = (view.information[..., None, :, :] @ taps[..., :-1, :, :]).conj() * taps[..., 1:, :, :]
    turn = timing.turn((products * weight[..., None, :, :]).sum((0, -2, -1)).to(torch.complex128))
    return Model(spectra, Motion(turn, START_SPREAD * (timing.bursts > 1).double()), background, weights, samples)


def _left_over(modes: Tensor, slots: Slots) -> Tensor:
    return without_own(slots.received, slots, modes)


class _Fit:
    """The steps of one fit.

    Args:
        fresh: the first model of these slots.
        earlier: the model of earlier slots, if there are any, whose counts are multiplied by ``keep``.
    """

    def __init__(self, seen: Observed, window: Tensor, fresh: Model, earlier: Model | None, keep: float) -> None:
        self.seen, self.window, self.samples = seen, window, fresh.samples
        memory, keep = (fresh, 0.0) if earlier is None else (earlier, keep)
        counts = memory.spectra._replace(counts=keep * memory.spectra.counts)
        self.memory = memory = memory._replace(spectra=counts, samples=keep * memory.samples)
        # These slots have this share ``(..., 1)`` of all the evidence.
        self.share = ratio(fresh.samples.sum(-1), (fresh.samples + memory.samples).sum(-1))[..., None]
        self.share = torch.where(self.share > 0, self.share, 1)
        turn = memory.motion.turn + (seen.timing.bursts > 1) * self.share * (fresh.motion.turn - memory.motion.turn)
        self.first = Motion(turn, torch.where(memory.motion.spread > 0, memory.motion.spread, fresh.motion.spread))
        background = torch.where(memory.samples[..., None, None] > 0, memory.background, fresh.background)
        self.model = memory._replace(motion=self.first, background=background)
        self.found = Posterior.empty(seen.slots, self.model, seen.timing.polynomials.shape[-1])

    def step(self, refits: int, new_beams: bool) -> None:
        """Solve each slot, and learn from the results."""
        seen, model, memory, shares = self.seen, self.model, self.memory, self.model.shares(self.seen)
        modes, power = model.modes(seen), shares * model.spectra.power[..., None, :, :]
        time = (seen.timing.time * seen.timing.sends).to(shares.dtype)

        def solve(slots: Slots, last: Posterior) -> tuple[Posterior, tuple[Tensor, Tensor]]:
            found, system = update(slots, last, model, modes, power, SOLVER_STEPS, refits)
            return found, system.turning(found.paths, time)

        found, turning = seen.map(solve, seen.slots, self.found)
        motion = Motion(self._turn(*(x.sum(0) for x in turning)), self._spread(found, power))
        view = prior.View(found.information.mean(0), seen.slots.coherence.mean(0), self.window)
        paths, count = found.paths * torch.where(shares > 0, shares, 1).rsqrt(), found.freedom.sum((0, -3))
        if new_beams:
            slots = len(paths) / self.share[..., 0]
            spectra, change = prior.learn_beams(model.spectra, paths, count, memory.spectra, view, slots)
            found = found._replace(paths=change[..., None, :, :] @ found.paths)
        else:
            spectra = prior.learn_powers(model.spectra, paths, count, memory.spectra, view)
        samples = self.samples + memory.samples
        # The residuals lack the noise that the estimates took up. With many users that is much of it.
        taken = combine(fold(squared(seen.slots.pilots)).sum((-3, -2)).mT, found.error).sum(0)
        sums = background_sums(found.residual) + taken + scale(memory.samples, memory.background)
        weights = memory.weights + self.share * (found.weights.mean(0) - memory.weights)
        self.model, self.found = Model(spectra, motion, scale(reciprocal(samples), sums), weights, samples), found

    def _turn(self, slope: Tensor, curvature: Tensor) -> Tensor:
        """A step of Gauss and Newton, with a prior at the first value. It finds the offset from a single burst."""
        held = 1 / TURN_VARIANCE + curvature * (1 / self.share - 1)
        return (curvature * self.model.motion.turn + slope + held * self.first.turn) / (curvature + held)

    def _spread(self, found: Posterior, power: Tensor) -> Tensor:
        """The spread grows as far as the modes that change show more of their power than the constant one."""
        shown, expected = (x.sum((0, -2, -1)) for x in (ratio(squared(found.paths), power), found.freedom))
        still = (shown[..., 0] + 1) / (expected[..., 0] + 1)
        moving = (shown[..., 1:].sum(-1) + 1) / (expected[..., 1:].sum(-1) + 1)
        factor = (moving / still) ** (self.share * (self.seen.timing.bursts > 1))
        return (self.model.motion.spread * factor).clamp(max=MOST_SPREAD)

    def report(self) -> None:
        """Warn of users about whom the slots say nothing."""
        spectra, sends = self.model.spectra, self.seen.timing.bursts > 0
        power = (spectra.power.sum(-1) * squared(spectra.beams).sum(-2)).sum(-1)
        if users := flagged(~sends & (power == 0)):
            notify("silent_users", f"users {users} have no pilots in any slot, so their channels are zero.")
        if users := flagged(sends & (trace(self.found.error).amin(0) >= UNHEARD * power)):
            notify(
                "weak_users",
                f"users {users} do not stand out from the interference. They are too weak, or these are not their "
                "pilots: check the scrambling identity, the slot numbers, the ports and the order of the axes.",
            )


class LikelihoodCovariance(nn.Module):
    """Learns each user's power over beams and delays, its offset and Doppler spread, and the interference.

    After despreading, a user of another cell is spread over all delays by its own scrambling, while a user of
    this cell stays within a few. That separates the two as random pilots do in the narrowband method. Each step
    solves for the channels of all slots, and then moves the powers and the interference up their likelihood.

    ``(Grid) -> Covariances``. Called as ``(grid, earlier, forgetting=1.0)``, it goes on from the `Covariances` of
    earlier slots in half the steps. Those slots count ``forgetting`` times as much for each new one.

    Args:
        array: the antennas' layout, if it is known. Without it, the beams are learnt too, from more slots.
        steps: each costs one ``N×N`` inverse for every subcarrier of every slot.

    Reference:
        M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001.

    Example:
        >>> covariance = tg.ofdm.LikelihoodCovariance(wideband.array)
        >>> covariance(slots.grid[2:], earlier=covariance(slots.grid[:2]))
        Covariances(batch=(), K=4, N=8, F=72, beams=16, delays=36)
    """

    def __init__(self, array: Receiver | None = None, steps: int = STEPS) -> None:
        super().__init__()
        self.array = None if array is None else checked_array(array)
        self.steps = whole("steps", steps, 1)

    def extra_repr(self) -> str:
        return f"array={self.array}, steps={self.steps}"

    def forward(self, grid: Grid, earlier: Covariances | None = None, forgetting: float = 1.0) -> Covariances:
        seen = Observed(grid)
        if self.array is not None and self.array.antennas != grid.antennas:
            raise ValueError(
                f"array is {self.array}, with {self.array.antennas} antennas, and grid is {grid}; they need the same "
                "N. Are two axes of received swapped? It needs (..., T, N, S, F)."
            )
        window = delays.window(seen.slots.pilots)
        fresh = _start(seen, window, self.array)
        memory = None if earlier is None else Model.load(earlier, grid, seen)
        if memory is not None and memory.spectra.beams.shape != fresh.spectra.beams.shape:
            raise ValueError(f"earlier is {earlier}, which another array gave; it needs a fit with array={self.array}.")
        fit = _Fit(seen, window, fresh, memory, checked_forgetting(forgetting) ** len(grid))
        for step in range(self.steps if earlier is None else (self.steps + 1) // 2):
            fit.step(refits=min(step, 1), new_beams=self.array is None)
        fit.report()
        return fit.model.store(grid, seen)


def checked_forgetting(forgetting: float) -> float:
    """``forgetting``, after checking its range."""
    if not 0 < forgetting <= 1:
        raise ValueError(f"forgetting is {forgetting!r}; it needs a number above 0 and up to 1.")
    return forgetting
