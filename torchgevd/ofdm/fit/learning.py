"""Learning the prior: moving its powers up their likelihood, as far as the evidence against the present ones goes.

In the coordinates of a `System`, each ``z`` has the SNR ``s`` and the degrees of freedom ``γ = s / (1 + s)``. If the
prior is right, its posterior mean has ``E|z|² = γ``, of which ``γ (1 - γ)`` is noise. Summed over the coordinates of
one delay or one beam, these give its `Sums`. With ``κ`` for `Tuning.sparsity`, two steps lead to the same power ``p``:

    MacKay's:  p ← p e / (n + κ σ),        Fisher's scoring:  p ← p (e - i - κ σ) / (n - i).

MacKay's is safe, but sheds a power that holds only noise slowly. So a new user's powers fall by Fisher's.
Without ``κ``, a step raises the log-likelihood by about

    G = Σ n (ρ - 1 - log ρ),    ρ = e / n,

and by ``P / 2`` where nothing is to be learnt, for ``P = Σ v / n`` free parameters. The delays and the directions each
stay as they are until ``G`` exceeds Akaike's ``P``. So a few pilots keep the textbook model, and a slot keeps the prior
of earlier ones unless it contradicts it.

Reference:
    D. J. C. MacKay, "Bayesian interpolation", 1992.
    M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.arrays import AntennaLayout
from ...linalg.basics import combine, double, identity, isotropic, ratio, reciprocal, safe_sqrt, scale, squared, trace
from ..tuning import FLOOR, Tuning
from . import motion
from .beams import Pencil, array_beams
from .observation import Observation
from .plan import Plan, delay_count
from .prior import Prior
from .system import System

# A step has a prior of this many samples at its safe value, which defines it where the pilots show nothing.
PRIOR_SAMPLES = 0.3
KNOWN_STEP = 1 / 2  # A known user takes this share of a step, since the earlier slots count as much as the present.
SLOWEST = 1e-3  # One step lowers a Doppler spread by this factor at most, so that the next can still raise it.
FASTEST = 4  # On dense pilots, one step raises a high spread by an octave in frequency at most.
SIGNIFICANT = 2  # A single test, of motion or of directions, needs this many standard deviations.


class Support(NamedTuple):
    """What the rounds so far have established for each user ``(B, K)``.

    Attributes:
        delays, directions: the share of a step that each part of the prior takes, the highest that any round has found.
        power: what the pilots surely hold. The likelihood listens where the noise is weakest, so the steps alone would
            take from a user all that lies among the interferers, and then state too small an error.
    """

    delays: Tensor
    directions: Tensor
    power: Tensor

    @classmethod
    def none(cls, slots: Tensor) -> "Support":
        """Nothing, for users with these numbers of ``slots``."""
        return cls(*[torch.zeros_like(slots)] * 3)


class Sums(NamedTuple):
    """What the posterior shows of each of some powers.

    Attributes:
        energy, freedom, idle: ``e = Σ |z|²``, ``n = Σ γ`` and ``i = Σ γ (1 - γ)``.
        variance, noise_variance: ``v = Σ γ²`` of the energy, and ``σ² = Σ γ² (1 - γ)²`` of its noise.
    """

    energy: Tensor
    freedom: Tensor
    idle: Tensor
    variance: Tensor
    noise_variance: Tensor

    def step(self, sparsity: Tensor, new: Tensor) -> Tensor:
        """The factor on each power. Fisher's step is for the ``new`` users."""
        margin = sparsity * safe_sqrt(self.noise_variance)
        safe = ratio(self.energy, self.freedom + margin)
        quick = (self.energy - self.idle - margin + PRIOR_SAMPLES * safe) / (self.freedom - self.idle + PRIOR_SAMPLES)
        return torch.where(new[..., None], quick.clamp(min=0).minimum(safe), safe)

    def evidence(self) -> Tensor:
        """``G - P`` ``(B, K)``."""
        inverse = reciprocal(self.freedom)
        change = (self.energy * inverse).clamp(min=FLOOR)
        return (self.freedom * (change - 1 - change.log()) - self.variance * inverse).sum(-1)


class Slots(NamedTuple):
    """How the present slots stand to the earlier ones, for each user ``(B, K)``.

    Attributes:
        present, earlier: their numbers.
        share: that of the present ones in the prior that is being learnt. It lowers the noise of a power by its root.
    """

    present: Tensor
    earlier: Tensor
    share: Tensor


def learn(
    system: System, z: Tensor, plan: Plan, prior: Prior, support: Support, slots: Slots, tuning: Tuning
) -> tuple[Prior, Support]:
    """The powers and the Doppler spread after one step, and the support that is now known."""
    freedom = system.snr / (1 + system.snr)
    expected = torch.stack([freedom, freedom / (1 + system.snr)])
    sparsity, new = tuning.sparsity * safe_sqrt(slots.share)[..., None], slots.earlier == 0
    most = torch.full_like(slots.share, KNOWN_STEP).masked_fill(new, 1)

    per_path = _sums(system.vectors @ z, squared(system.vectors) @ expected).sum(-1) * (system.power > 0)
    spread = prior.spread
    if system.mode.shape[-1] > 1:
        change, per_path = _motion_step(system, per_path, expected)
        # Beside the first mode, the others have about the power s / (2 most - s) for the spread s.
        most_spread = motion.most_spread(plan.gap)
        if plan.pace is not plan.gap:  # That fails for the many modes of dense pilots, so there it rises in steps.
            most_spread = most_spread.minimum(motion.most_spread(plan.pace).maximum(FASTEST * spread))
        spread = spread.minimum(most_spread)
        spread = (spread * change / (1 + (change - 1) * spread / (2 * most_spread))).minimum(most_spread)
    empty = per_path.new_zeros(*per_path.shape[:-1], prior.profile.shape[-1])
    per_delay = Sums(*double(empty.scatter_add(-1, system.delay.expand_as(per_path), per_path).sum(2)))
    delays = support.delays.maximum(most * _supported(per_delay.evidence(), tuning))
    # A new user's total power needs no evidence, since the textbook model has one too.
    energy, count = per_delay.energy.sum(-1), per_delay.freedom.sum(-1)
    level = (energy + PRIOR_SAMPLES) / (count + PRIOR_SAMPLES)
    held = level.masked_fill(~new, 1)[..., None]
    profile = prior.profile * (held + delays[..., None] * (per_delay.step(sparsity, new) - held))

    # That has corrected the total power, so the step of the directions is only about their shape.
    energy = double(squared(z)).sum((1, 3, 4))
    unit = safe_sqrt(ratio(count, energy))
    shown = z * unit.to(freedom.dtype)[:, None, :, None, None]
    if prior.has_array:
        per_beam = _per_beam(system.pencil, shown[..., system.heard, :], expected[..., system.heard, :], prior)
        directions = support.directions.maximum(most * _supported(per_beam.evidence(), tuning)) * (unit > 0)
        step = per_beam._replace(energy=per_beam.energy * ratio(energy, count)[..., None]).step(sparsity, new)
        step = step * unit.square()[..., None]
        learnt, factor = prior.with_spectrum(prior.spectrum * (1 + directions[..., None] * (step - 1)))
    else:
        # Free directions would follow the slot's own noise, so they give the earlier slots their full weight.
        most = ratio(slots.present, slots.present + slots.earlier)
        free = _Free.of(system.pencil, double(shown), expected, prior)
        directions = support.directions.maximum(most * _supported(free.evidence(), tuning)) * (unit > 0)
        learnt, factor = prior, torch.ones_like(unit)
        if directions.any():
            old = prior.covariance
            learnt, factor = prior.with_covariance(old + scale(directions, free.covariance(slots.share) - old))

    factor = factor.maximum(ratio(support.power, profile.sum(-1)))
    return learnt._replace(profile=profile * factor[..., None], spread=spread), Support(
        delays, directions, support.power
    )


def _sums(values: Tensor, expected: Tensor) -> Tensor:
    """The terms of `Sums` on a new first axis, from posterior means and the ``expected`` ``γ`` and ``γ (1 - γ)``."""
    return torch.cat([squared(values)[None], expected, expected.square()])


def _supported(evidence: Tensor, tuning: Tuning) -> Tensor:
    """0 where the ``evidence`` is negative and 1 where it is positive, joined by a ramp `Tuning.odds` wide."""
    return (evidence / max(tuning.odds, FLOOR) + 1 / 2).clamp(0, 1)


def _motion_step(system: System, per_path: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Fisher's factor ``(B, K)`` on the power of all modes but the first, which the Doppler spread sets.

    Also the terms ``per_path`` without the energy that this step explains, so that the powers do not rise for it too.
    """
    first = system.mode[..., 0]
    still, moving = (Sums(*double(per_path * x).sum((2, 4))) for x in (first, ~first))
    share = (squared(system.vectors) * ~first[..., None]).sum(-2)[..., None]  # of each coordinate
    deviation = safe_sqrt(double(expected[1].square() * share).sum((1, 3, 4)))
    level = (still.energy + PRIOR_SAMPLES) / (still.freedom + PRIOR_SAMPLES)
    signal = moving.energy - moving.idle
    signal = signal * (ratio(signal, deviation) - SIGNIFICANT).clamp(0, 1)
    change = (
        ratio(signal, (moving.freedom - moving.idle) * level).clamp(min=SLOWEST).masked_fill(moving.freedom == 0, 1)
    )
    left = ratio(level * moving.freedom, moving.energy).clamp(max=1).to(per_path.dtype)[:, None, :, None]
    return change, torch.cat([per_path[:1] * torch.where(first, 1, left), per_path[1:]])


def _duals(pencil: Pencil) -> Tensor:
    """``R⁻¹`` times the antennas' response to each coordinate."""
    return pencil.duals * safe_sqrt(reciprocal(pencil.values))[..., None, :]


def _per_beam(pencil: Pencil, z: Tensor, expected: Tensor, prior: Prior) -> Sums:
    """The `Sums` ``(B, K, A)`` of an array's beams."""
    beams = _duals(pencil).to(z.dtype).mH @ (prior.beams * safe_sqrt(prior.spectrum)[..., None, :])[:, None].to(z.dtype)
    return Sums(*double(_sums(z @ beams.conj(), expected @ squared(beams)).sum((2, 4))))


class _Free(NamedTuple):
    """The step of a covariance that no array constrains: ``R ← V n^(-1/2) (Σ z zᴴ) n^(-1/2) Vᴴ`` for ``R = V Vᴴ``.

    Attributes:
        root: ``V`` ``(B, K, N, N)``, in whose coordinates the counts ``n`` of all slots are diagonal.
        z, scatter: the posterior means in those coordinates, and ``Σ z zᴴ``.
        freedom, idle, deviation, noise_deviation: ``(B, K, N)``, as in `Sums`, with the roots of the variances.
        slots: the number ``(B, K)`` of those that hold the user.
    """

    root: Tensor
    z: Tensor
    scatter: Tensor
    freedom: Tensor
    idle: Tensor
    deviation: Tensor
    noise_deviation: Tensor
    slots: Tensor

    @classmethod
    def of(cls, pencil: Pencil, z: Tensor, expected: Tensor, prior: Prior) -> "_Free":
        sums = double(expected.sum(4))
        slots = sums[0].any(-1).sum(1).clamp(min=1)
        sums = torch.cat([sums, safe_sqrt(double(expected.square().sum(4)) / slots[:, None, :, None])])
        if z.shape[1] > 1:  # Each slot has its own coordinates.
            duals = _duals(pencil)
            summed = ((duals * sums[0, ..., None, :]) @ duals.mH).sum(1, keepdim=True)
            size = trace(summed)
            pencil = Pencil.of(prior.covariance[:, None], summed + scale(FLOOR * size + (size == 0), identity(summed)))
            change = (pencil.vectors * safe_sqrt(pencil.values)[..., None, :]).mH @ duals
            z, sums = z @ change.mT, (squared(change) @ sums[..., None])[..., 0]
        root = (pencil.vectors * safe_sqrt(pencil.values)[..., None, :])[:, 0]
        return cls(root, z, (z.mT @ z.conj()).sum(1), *sums.sum(2), slots)  # type: ignore[call-arg, arg-type]

    def evidence(self) -> Tensor:
        """``G`` to second order, less what each path adds on its own, and less `SIGNIFICANT` standard deviations.

        What is left is how far different paths share their directions. It has the mean zero if the prior is right,
        even with more antennas than paths.
        """
        weight = safe_sqrt(reciprocal(self.freedom))
        miss = squared(self.scatter - torch.diag_embed(self.freedom)) * weight[..., None] * weight[..., None, :]
        alone = (squared(self.z) @ weight[:, None, :, :, None]).square().sum((1, 3, 4))
        return (miss.sum((-2, -1)) - alone) / 2 - SIGNIFICANT * (self.deviation * weight).sum(-1)

    def covariance(self, share: Tensor) -> Tensor:
        """The new ``R``, where these slots have the ``share`` ``(B, K)`` of all the evidence."""
        # A sample covariance overstates its largest eigenvalues, by twice the root of the number of dimensions. With a
        # sample or two that would take away the whole power, so it is bounded.
        dimensions = ratio(self.idle.sum(-1, keepdim=True).square(), self.idle.square().sum(-1, keepdim=True))
        margin = 2 * safe_sqrt(share)[..., None] * (self.noise_deviation * safe_sqrt(dimensions)).minimum(self.idle)
        root = self.root * safe_sqrt(reciprocal(self.freedom + margin))[..., None, :]
        covariance = root @ self.scatter @ root.mH
        # Few samples leave out directions that the user has, so each one in use adds a sample of equal power in all of
        # them. Those that are still left out after many slots are weak ones, so that power falls with the slots.
        samples = self.freedom.amax(-1)
        rank = ratio(self.freedom.sum(-1), samples) * share
        unseen = ratio(rank, samples + rank) * share / self.slots
        return covariance + scale(unseen, isotropic(covariance) - covariance)


def phase_of_symbols(system: System, z: Tensor, values: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation ``(B, T, K, L)`` of each symbol's signal with the first mode, for `motion.learn_offset`.

    Also the share of each symbol's channel that is no multiple of that mode, and so is not explained by any offset.
    The arguments are those of a `Round`.
    """
    # The products of the modes, with the noise whitened, give those of the symbols.
    whitened = system.over_band(z * safe_sqrt(system.pencil.values).to(system.snr.dtype)[..., None, :])
    energy, modes = system.combs.own(system.energy), double(system.modes)
    gram = double(combine(energy.mT, whitened @ whitened.mH))
    products = (gram * modes[..., None]).sum(-2)
    own, powers = products[..., 0], gram[..., 0, 0].real * (products * modes.conj()).real.sum(-1)
    missed = torch.einsum("btkfn,btfln->btkfl", values[..., 0, :].conj(), weighted) * system.observed.sent.conj()
    correlation = (own + missed.sum(3)) * modes[..., 0].conj()
    return correlation, (1 - ratio(squared(own), powers)).clamp(min=0)


def empty_prior(observed: Observation, array: AntennaLayout | None) -> Prior:
    """The prior of users who have not been heard."""
    problems, _, users, subcarriers, _ = observed.sent.shape
    zeros = observed.symbols.new_zeros(problems, users, delay_count(subcarriers))
    beams = identity(double(observed.received)).expand(problems, users, -1, -1)
    beams = beams if array is None else array_beams(array, beams)
    return Prior(zeros, beams, torch.zeros_like(beams[..., 0, :].real), *[zeros[..., 0]] * 3)
