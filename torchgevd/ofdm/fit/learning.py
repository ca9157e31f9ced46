"""Learning the prior from the signals: finding new paths, and moving the powers up their likelihood.

Reference:
    M. E. Tipping, "Sparse Bayesian learning and the relevance vector machine", 2001.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.arrays import AntennaLayout
from ...linalg.basics import (
    double,
    identity,
    inverse,
    inverse_root,
    isotropic,
    ratio,
    reciprocal,
    safe_sqrt,
    scale,
    squared,
    trace,
)
from ..tuning import FLOOR, Tuning
from . import motion
from .beams import Pencil, array_beams
from .interference import Precision
from .observation import Observation
from .plan import Plan, delay_count
from .prior import Prior
from .system import System, in_time, mean_precision


class Peaks(NamedTuple):
    """What stands out at single delays once a residual is despread. Scrambled interference is spread over them all.

    Attributes:
        profile: the peaks' power ``(B, K, D)``.
        covariance: theirs over the antennas, ``(B, K, N, N)``.
        evidence, outside: the log-odds ``(B, K)`` of each user's highest peak, within the model's delays and past them.
        noise: the power ``(B, K)`` of a path that would be as strong as the whitened residual at any one delay.
    """

    profile: Tensor
    covariance: Tensor
    evidence: Tensor
    outside: Tensor
    noise: Tensor


def find_peaks(
    score: Tensor,
    observed: Observation,
    plan: Plan,
    prior: Prior,
    precision: Precision,
    tuning: Tuning,
    first: bool,
    jammed: Tensor | None,
) -> Peaks:
    """The `Peaks` of the residual whose `system.score` is given. In the ``first`` round it is all signal.

    Where ``jammed`` ``(B,)`` is set, the strong directions of the interference are known not to be the users' own.
    """
    count, antennas = prior.profile.shape[-1], score.shape[-1]
    energy, mean = mean_precision(observed, precision)
    modes, root = motion.modes(observed, prior.offset, prior.spread), inverse_root(mean)
    gain = (double(energy.sum(-2))[..., None] * squared(modes)).sum(-2)
    # A mode that has a negligible share of the first one's gain would only cost a transform.
    used = gain > tuning.negligible**2 * gain[..., :1]
    size = max(1, int(used.sum(-1).max()))
    modes, gain = (modes * used[..., None, :])[..., :size].to(score.dtype), gain * used
    whitened = root.to(score.dtype)[:, :, :, None] @ in_time(modes.mH, score).movedim(3, -1)
    taps = torch.fft.ifft(whitened, count, norm="forward")
    power = torch.view_as_real(taps).flatten(-2).square().sum((1, 3, 4)).unflatten(-1, (-1, 2)).sum(-1).double()
    height = ratio(power, power.mean(-1, keepdim=True)).clamp(min=1)
    # This is the likelihood ratio of a raised variance in that many Gaussian samples, against the prior odds. Far from
    # zero those stop falling, at the number of delays that are tried.
    samples = antennas * ratio(gain.sum((1, 3)).square(), gain.square().sum((1, 3)))
    surprise, claim, outside = plan.weigh(prior.profile, tuning.span)
    if first:  # A peak that two users claim alike waits for the next round, when their other paths can decide.
        claim = claim * (claim > 1 / 2)
    evidence = samples[..., None] * (height - 1 - height.log()) - surprise - tuning.odds
    # A user with pilots must have some path, so the odds against a new one do not hold for the first.
    accepted = (evidence + tuning.odds * ~prior.profile.any(-1, keepdim=True)).clamp(0, 1) * claim
    # The power is that of the plain taps, and so errs upwards where the interference is strong. A power that is too
    # high falls in one step of `learn`, but one that is too low rises slowly.
    shrunk, delays = (accepted * (1 - 1 / height) ** 3).topk(max(1, int((accepted > 0).sum(-1).max())))
    shrunk = shrunk.to(score.real.dtype)[:, None, :, None, None]
    taps = taps.gather(-1, delays[:, None, :, None, None].expand(*taps.shape[:-1], -1))
    unit = reciprocal(gain.square().sum((1, 3))) / plan.width[..., 0]
    scatter = scale(unit[:, None], double(((taps * shrunk) @ taps.mH).sum(3)))
    if jammed is not None:
        root = torch.where(jammed.view(-1, 1, 1, 1, 1), root @ _without_jammer(scatter, mean, gain.sum(-1)), root)
    covariance = (root.mH @ scatter @ root).sum(1)
    shape = accepted * (height - 1)
    profile = ratio(shape, shape.sum(-1, keepdim=True)) * trace(covariance)[..., None] / antennas
    noise = ratio((gain.sum(-1) * antennas / trace(mean)).sum(1), gain.sum(-1).square().sum(1))
    return Peaks(profile, covariance, (evidence * claim).amax(-1), (evidence * outside).amax(-1), noise)


def _without_jammer(scatter: Tensor, precision: Tensor, gain: Tensor) -> Tensor:
    """A Wiener filter ``(B, T, K, N, N)`` for taps with this ``scatter`` after whitening.

    Just undoing the whitening would give the user a jammer's whole power. The filter leaves white noise alone, and
    allows each direction the user's power of all antennas.
    """
    usual = trace(precision) / precision.shape[-1]
    snr = gain * (trace(scatter) / usual).sum(1, keepdim=True)
    return scale(snr + 1 / usual, precision @ inverse(scale(snr, precision) + identity(precision)))


def with_peaks(prior: Prior, peaks: Peaks, array: AntennaLayout | None = None) -> Prior:
    """``prior`` with the ``peaks`` as further paths. Given an ``array``, an empty prior takes its beams."""
    if array is not None:
        beams = array_beams(array, peaks.covariance)
        prior = prior._replace(beams=beams, spectrum=beams.real.new_zeros(beams[..., 0, :].shape))
    old, new = prior.power, peaks.profile.sum(-1)
    if prior.has_array:
        shape = prior.with_spectrum((prior.beams.conj() * (peaks.covariance @ prior.beams)).sum(-2).real.clamp(min=0))
        mixed = prior.with_spectrum(old[..., None] * prior.spectrum + new[..., None] * shape[0].spectrum)[0]
    else:
        # With no array to smooth them, the directions of a few taps are mostly those of their noise.
        mixed = prior._replace(spectrum=ratio(old[..., None] * prior.spectrum + new[..., None], (old + new)[..., None]))
    return mixed._replace(profile=prior.profile + peaks.profile)


def learn(system: System, z: Tensor, plan: Plan, prior: Prior, share: Tensor, tuning: Tuning) -> Prior:
    """The powers and the Doppler spread after one of MacKay's steps: each is its energy over its degrees of freedom.

    The degrees of freedom are raised by the noise's standard deviation, which is a prior for sparsity. That noise is
    smaller where these slots have only the ``share`` ``(B, K)`` of all the evidence.
    """
    freedom = system.snr / (1 + system.snr)
    noise, sparsity = freedom / (1 + system.snr), tuning.sparsity * safe_sqrt(share)[..., None]
    mixing = squared(system.vectors)
    shown, expected = squared(system.vectors @ z).sum(-1), (mixing @ freedom).sum(-1)
    per_path = torch.stack([shown, expected, (mixing @ noise).square().sum(-1)]) * (system.power > 0)
    empty = per_path.new_zeros(*per_path.shape[:-1], prior.profile.shape[-1])
    energy, count, variance = double(empty.scatter_add(-1, system.delay.expand_as(per_path), per_path).sum(2))
    profile = prior.profile * ratio(energy, count + sparsity * safe_sqrt(variance))

    per_mode = double((per_path[:2, ..., None] * system.mode).sum((2, 4)))
    still, moving = (ratio(*per_mode[..., part].sum(-1)) for part in (slice(1), slice(1, None)))
    factor = ratio(moving, still)
    spread = (prior.spread * torch.where(factor > 0, factor, 1)).minimum(motion.most_spread(plan))

    learnt, gain = _learn_directions(system, z, freedom, noise, prior, sparsity, share)
    # Both steps have corrected the user's total power, so one of the two corrections is taken out again.
    gain = ratio(gain * count.sum(-1), energy.sum(-1))
    return learnt._replace(profile=profile * gain[..., None], spread=spread)


def _learn_directions(
    system: System, z: Tensor, freedom: Tensor, noise: Tensor, prior: Prior, sparsity: Tensor, share: Tensor
) -> tuple[Prior, Tensor]:
    pencil, scatter = system.pencil, double(z.mT @ z.conj())
    count, mean, deviation = (double(x) for x in (freedom.sum(3), noise.sum(3), safe_sqrt(noise.square().sum(3))))
    slots = count.any(-1).sum(1).clamp(min=1)[..., None]
    duals, deviation = (
        pencil.duals * safe_sqrt(reciprocal(pencil.values))[..., None, :],
        deviation / slots[:, None].sqrt(),
    )
    if prior.has_array:
        beams = duals.mH @ prior.beams[:, None]
        energy = (beams.conj() * (scatter @ beams)).sum((1, 3)).real.clamp(min=0)
        count = ((count + sparsity[:, None] * deviation)[..., None, :] @ squared(beams)).sum((1, 3))
        return prior.with_spectrum(prior.spectrum * ratio(energy, count))
    if scatter.shape[1] > 1:
        # Each slot has its own coordinates. Common ones make the sum of their degrees of freedom diagonal.
        summed = ((duals * count[..., None, :]) @ duals.mH).sum(1)
        size = trace(summed)
        pencil = Pencil.of(prior.covariance, summed + scale(FLOOR * size + (size == 0), identity(summed)))
        change = (pencil.vectors * safe_sqrt(pencil.values)[..., None, :]).mH[:, None] @ duals
        scatter = change @ scatter @ change.mH
        count, mean, deviation = ((squared(change) @ x[..., None])[..., 0] for x in (count, mean, deviation))
    scatter, count, mean, deviation = (x.sum(1) for x in (scatter, count, mean, deviation))
    # A free direction can follow the noise in every dimension, which raises its peak by twice the root of their number.
    # With a sample or two that would take away the whole power, so it is bounded.
    dimensions = ratio(mean.sum(-1, keepdim=True).square(), mean.square().sum(-1, keepdim=True))
    penalty = 2 * sparsity * (deviation * safe_sqrt(dimensions)).minimum(mean)
    vectors = (
        pencil.vectors.view(scatter.shape)
        * safe_sqrt(ratio(pencil.values.view(count.shape), count + penalty))[..., None, :]
    )
    covariance = vectors @ scatter @ vectors.mH
    # Few samples leave out directions that the user has, so each one in use adds a sample of equal power in all of
    # them. Those that are still left out after many slots are weak ones, so that power falls with the slots.
    samples = count.amax(-1)
    rank = ratio(count.sum(-1), samples) * share
    unseen = ratio(rank, samples + rank) * share / slots[..., 0]
    return prior.with_covariance(covariance + scale(unseen, isotropic(covariance) - covariance))


def phase_of_symbols(system: System, z: Tensor, channel: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation ``(B, T, K, L)`` of each symbol's signal with the first mode, for `motion.learn_offset`.

    Also the share of each symbol's channel that is no multiple of that mode, and so is not explained by any offset.
    """
    first = system.basis[..., 0, :] @ (z @ system.space)
    duals = system.pencil.duals.conj().to(z.dtype)
    mode, each = first @ duals, (channel.flatten(3, 4) @ duals).view(channel.shape)
    own = double((torch.einsum("btkfn,btkfln->btkfl", mode.conj(), each) * system.energy).sum(3))
    powers = (double((x * system.energy).sum(3)) for x in (squared(mode).sum(-1, keepdim=True), squared(each).sum(-1)))
    correlation = (own + torch.einsum("btkfn,btkfln->btkl", first.conj(), score)) * system.modes[..., 0].conj()
    return correlation, (1 - ratio(squared(own), next(powers) * next(powers))).clamp(min=0)


def empty_prior(observed: Observation) -> Prior:
    """The prior of users who have not been heard."""
    problems, _, users, subcarriers, _ = observed.sent.shape
    zeros = observed.symbols.new_zeros(problems, users, delay_count(subcarriers))
    beams = identity(double(observed.received)).expand(problems, users, -1, -1)
    return Prior(zeros, beams, torch.zeros_like(beams[..., 0].real), zeros[..., 0], zeros[..., 0])
