"""Learning the users' spectra and the interference from the pilots of some slots."""

import math
from functools import partial

import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.arrays import AntennaLayout, checked_array
from ..core.notices import flagged, notify
from ..core.protocol import CovarianceModule, checked_forgetting
from ..linalg.basics import combine, ratio, reciprocal, scale, squared, trace
from . import delays, prior
from .beams import beam_count
from .covariances import Covariances
from .grid import Grid
from .interference import Mixture, background_sums, fold, start_weights, without_residuals
from .model import Model, Posterior, update
from .motion import Motion
from .slots import Observed, Slots
from .system import without_own

STEPS = 6
SOLVER_STEPS = 10  # Each solve starts from the last one, so a few steps of conjugate gradients keep up with the fit.
# The next two are in radians a symbol, squared. The offset is for 3.5 GHz and a spacing of 30 kHz.
MOST_SPREAD = 0.5**2  # Past this, even pilots three symbols apart are nearly independent.
TURN_VARIANCE = 0.08**2  # This is the square of the offset that 3GPP TS 38.101 allows a handset, 0.1 ppm.
SEARCH = 4.0  # A peak of noise is fitted by about this many paths, two along each axis of the oversampled grid.
UNHEARD = 0.9  # A user with a predicted NMSE above this is reported.


def _start(seen: Observed, window: Tensor, array: AntennaLayout | None, beams: Tensor | None) -> Model:
    """A first model from least squares, on the ``beams`` of an earlier fit if there is one."""
    slots, timing = seen.slots, seen.timing
    samples, burst = fold(slots.seen).sum((0, -3, -2)), timing.burst.to(slots.pilots.dtype)
    residual = seen.map(partial(_left_over, timing.polynomials.to(burst.dtype)), slots)
    background = scale(reciprocal(samples), background_sums(residual))
    weights = start_weights(background).expand(*samples.shape[:-1], -1)

    def least_squares(slots: Slots) -> tuple[Tensor, Tensor, Tensor]:
        mixture = Mixture(slots.received, slots.seen, background, samples.new_zeros(()))
        precision = mixture.precision(without_residuals(weights))
        matched = slots.pilots.conj()[..., None, :] * slots.received[..., None, :, :, :]
        taps = delays.to_delay(torch.einsum("...lb,...lnf->...bnf", burst, matched))
        energy = (squared(slots.pilots).sum(-1)[..., None] * burst.real).sum(-2)
        return scale(reciprocal(energy), taps), combine(squared(slots.pilots).sum(-2), precision), (energy > 0).sum(-1)

    taps, information, bursts = seen.map(least_squares, slots)
    view = prior.View(information.mean(0), slots.coherence.mean(0), window)
    bursts, elements = (x.to(samples.dtype) for x in (bursts.sum(0), (slots.pilots != 0).sum((0, -2, -1))))
    spectra, weight = prior.start(taps.movedim(0, -4).flatten(-4, -3), bursts, elements, view, array, beams)
    products = (view.information[..., None, :, :] @ taps[..., :-1, :, :]).conj() * taps[..., 1:, :, :]
    turn = timing.turn((products * weight[..., None, :, :]).sum((0, -2, -1)).to(torch.complex128))
    return Model(spectra, timing.usable(Motion(turn, torch.zeros_like(turn))), background, weights, samples)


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
        self.first = Motion(turn, memory.motion.spread)
        background = torch.where(memory.samples[..., None, None] > 0, memory.background, fresh.background)
        # The first powers have a part of the fresh ones, so that new paths need not grow from nothing.
        power = memory.spectra.power + scale(self.share, fresh.spectra.power - memory.spectra.power)
        self.model = memory._replace(spectra=counts._replace(power=power), motion=self.first, background=background)
        self.found = seen.map(partial(Posterior.empty, model=self.model, modes=self.model.modes(seen)), seen.slots)

    def step(self, refits: int, new_beams: bool) -> None:
        """Solve each slot, and learn from the results."""
        seen, model, memory, shares = self.seen, self.model, self.memory, self.model.shares(self.seen)
        modes, power = model.modes(seen), model.power(seen)
        time = (seen.timing.time * seen.timing.sends).to(shares.dtype)

        def solve(slots: Slots, last: Posterior) -> tuple[Posterior, tuple[Tensor, Tensor]]:
            found, system = update(slots, last, model, modes, power, SOLVER_STEPS, refits)
            return found, system.turning(found.paths, time)

        found, turning = seen.map(solve, seen.slots, self.found)
        motion = Motion(self._turn(*(x.sum(0) for x in turning)), self._spread(found, power))
        view = prior.View(found.information.mean(0), seen.slots.coherence.mean(0), self.window)
        paths, count = found.paths * torch.where(shares > 0, shares, 1).rsqrt(), self._count(found, new_beams)
        if new_beams:
            spectra, change = prior.learn_beams(model.spectra, paths, count, memory.spectra, view, self.share)
            found = found._replace(paths=change[..., None, :, :] @ found.paths)
        else:
            spectra = prior.learn_powers(model.spectra, paths, count, memory.spectra, view)
        samples = self.samples + memory.samples
        # The residuals lack the noise that the estimates took up. With many users that is much of it.
        taken = combine(fold(squared(seen.slots.pilots)).sum((-3, -2)).mT, found.error).sum(0)
        sums = background_sums(found.residual) + taken + scale(memory.samples, memory.background)
        weights = memory.weights + self.share * (found.weights.mean(0) - memory.weights)
        self.model, self.found = Model(spectra, motion, scale(reciprocal(samples), sums), weights, samples), found

    def _count(self, found: Posterior, new_beams: bool) -> Tensor:
        """The energy ``(..., K, A, D)`` that each path has to show over all slots to keep its power.

        Noise alone has peaks, as high as the logarithm of the number of places that are searched, or the number
        of antennas if the beam is free. A user with few degrees of freedom in all has to stand out from those.
        """
        count, (beams, delay) = found.expected().sum((0, -3)), found.paths.shape[-2:]
        peak = math.log(delay) + (beams if new_beams else math.log(beams))
        total = (count + self.memory.spectra.counts).sum((-2, -1), keepdim=True)
        return count + found.doubt.sum((0, -3)) * SEARCH * peak / (total + 1)

    def _turn(self, slope: Tensor, curvature: Tensor) -> Tensor:
        """A step of Gauss and Newton, which finds the offset also from the two symbols of a single burst.

        A change from the first value is believed as far as it stands out from its noise.
        """
        change = self.model.motion.turn - self.first.turn + ratio(slope, curvature)
        evidence = curvature * change.square().clamp(max=TURN_VARIANCE)
        return self.first.turn + change * evidence / (evidence / self.share + 2)

    def _spread(self, found: Posterior, power: Tensor) -> Tensor:
        """The spread grows as far as the modes that change show more of their power than the constant one.

        The strong paths decide, since they show both.
        """
        weight = ratio(self.model.spectra.power, self.model.spectra.power.amax((-2, -1), keepdim=True))[..., None, :, :]
        shown, expected = (
            (x * weight).sum((0, -2, -1)) for x in (ratio(squared(found.paths), power), found.expected())
        )
        still, moving = (ratio(shown[..., m].sum(-1), expected[..., m].sum(-1)) for m in (slice(1), slice(1, None)))
        factor = torch.where((still > 0) & (moving > 0), ratio(moving, still), 1) ** self.share
        return (self.model.motion.spread * factor).clamp(max=MOST_SPREAD)

    def report(self) -> None:
        """Warn of users about whom the slots say nothing, and of slots that their pilots do not fit."""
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
        # With the wrong pilots, the power of the users turns up in the residual. In a fade it is simply gone.
        slots, residual = self.seen.slots, self.found.residual
        elements = slots.seen.sum((-2, -1))
        own, rest = (ratio(squared(x).sum((-3, -2, -1)), elements) for x in (slots.received - residual, residual))
        most, best = own.max(0, keepdim=True)
        usual = rest.gather(0, best)
        if wrong := flagged(((own < most / 4) & (rest > 2 * usual + most / 4)).movedim(0, -1)):
            notify(
                "unmatched_slots",
                f"the pilots match the signals in some slots, but not in slots {wrong}. Each slot has its own "
                "scrambling: check the slot numbers, and that the axis T is not swapped with another.",
            )


class LikelihoodCovariance(CovarianceModule):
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

    def __init__(self, array: AntennaLayout | None = None, steps: int = STEPS) -> None:
        super().__init__()
        self.array = None if array is None else checked_array(array)
        self.steps = whole("steps", steps, 1)

    def extra_repr(self) -> str:
        return f"array={self.array}, steps={self.steps}"

    def forward(self, grid: Grid, earlier: Covariances | None = None, forgetting: float = 1.0) -> Covariances:
        seen = Observed(grid)
        if seen.empty:
            if earlier is None:
                raise ValueError("grid has no pilots in these slots; it needs some to learn from.")
            return earlier
        if self.array is not None and self.array.antennas != grid.antennas:
            raise ValueError(
                f"array is {self.array}, with {self.array.antennas} antennas, and grid is {grid}; they need the same "
                "N. Are two axes of received swapped? It needs (..., T, N, S, F)."
            )
        window = delays.window(seen.slots.pilots)
        memory = None if earlier is None else Model.load(earlier, grid, seen)
        beams = None if memory is None else memory.spectra.beams
        if beams is not None and beams.shape[-1] != beam_count(self.array, grid.antennas):
            raise ValueError(f"earlier is {earlier}, which another array gave; it needs a fit with array={self.array}.")
        fresh = _start(seen, window, self.array, beams)
        fit = _Fit(seen, window, fresh, memory, checked_forgetting(forgetting) ** len(grid))
        for step in range(self.steps if earlier is None else (self.steps + 1) // 2):
            fit.step(refits=min(step, 1), new_beams=self.array is None)
        fit.report()
        return fit.model.store(grid, seen)
