"""A filter for channels that are correlated from block to block."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arguments import whole
from ..core.notices import SURPRISE
from ..linalg.basics import congruence, hermitian, identity, inverse, ratio, scale, squared, trace
from ..linalg.first_order import first_order
from ..linalg.pencil import Pencil
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import LinearError
from ..model.glitches import levels, too_loud
from ..model.paper import for_each_user, mmse_gain
from ..model.schedule import repeats
from ..model.slots import ROUNDING, SlotModel
from .base import Filter, linear_estimate
from .improved import ImprovedMMSEFilter, stable_gain
from .shared.hits import SplitBackground
from .shared.prediction import Prediction, correlation, may_last, unmodelled
from .shared.steady import is_steady, steady_estimate

BLOCKS_PER_LAG = 8  # A predictor gets one weight for this many blocks, so that it follows at most 1/8 of the noise.
LEAST_DRAWS = 3  # A kept schedule gives a predictor one weight from this many draws on, each of several blocks.
PASSES = 2  # The second pass sees each user with the others' predictions cancelled. A third gains under 2%.


class _Track(NamedTuple):
    """The prediction of each user's part of its slot from the earlier blocks.

    Attributes:
        mean: ``(..., T, K, N)``.
        error: the covariance of its error, ``(..., K, N, N)``.
    """

    mean: Tensor
    error: Tensor


class _Tracked(NamedTuple):
    """The result of tracking.

    Attributes:
        estimate: of each user's part of its slot, ``(..., T, K, N)``.
        unpredicted: the final `_Track.error`.
        gain: the factor ``(..., T, K)`` by which a jump of a block's gain scales that error.
    """

    estimate: Tensor
    unpredicted: Tensor
    gain: Tensor


def _plausible(own: Tensor, noise: Tensor) -> Tensor:
    """The taper ``τ (τ I + noise)⁻¹``, which removes the directions where ``noise`` exceeds a user's whole power ``τ``.

    What is measured there is mostly sampling error, which a jammer would make far larger than the channel.
    For a user who is hardly above the noise, ``τ`` is the noise's power without any jammer.
    """
    power = trace(own) + own.shape[-1] ** 2 / trace(inverse(noise))
    return inverse(identity(noise) + scale(1 / power, noise))


class _Tracker:
    """Runs the improved filter on the slots minus their predictions, and predicts again from the result."""

    def __init__(self, model: SlotModel, covariances: Covariances, lags: int, stride: int) -> None:
        self.model, self.lags, self.stride = model, lags, stride
        self.own, self.background = model.terms(covariances, semidefinite=True)
        level = levels(model.blocks)
        self.lost = (level[..., 0] == 0)[..., None, None]
        self.usable = ~too_loud(level)[..., None, None] & ~self.lost
        self.amplitude = model.relative_power().sqrt()[..., None]

    def predicted(self, track: _Track) -> Tensor:
        """The prediction of each slot, ``(..., T, P, N)``."""
        return (self.model.senders.double().sqrt() + 0j) @ track.mean

    def split(self, track: _Track, residual: Tensor) -> SplitBackground:
        """The background of each slot, given its ``residual`` ``(..., T, P, N)`` after the ``track``."""
        return SplitBackground(self.model, residual, track.error, self.background, self.usable)

    def with_gains(self, track: _Track) -> tuple[Tensor, Tensor]:
        """Each block's complex gain ``a`` ``(..., T, 1, 1)``, and ``C⁻¹ (z - a m)`` for the predictions ``m``.

        A step of the gain control or a jump of phase multiplies a whole block. Least squares measures ``a``, which is
        taken for 1 unless the block is loud or the fit is significant. A gain raises the residual as much as the
        prediction. If a loud block's ``|a|`` is nearer to zero than to that rise, it holds a burst of noise, and
        only its prediction is used. The same goes for a lost block, which is zero.
        """
        predicted = self.predicted(track)
        residual = self.model.slots - predicted
        split = self.split(track, residual)
        of_predicted, of_residual = (split.solve(track.error, x).vectors.view(x.shape) for x in (predicted, residual))

        def product(a: Tensor, b: Tensor) -> Tensor:
            return (a.conj() * b).sum((-2, -1), keepdim=True)

        energy = product(predicted, of_predicted).real
        # A prediction below the noise cannot measure a gain.
        measurable = energy > 1
        change = ratio(product(predicted, of_residual), energy * measurable)  # This is a - 1.
        explained = squared(change) * energy
        level = (product(residual, of_residual).real - explained) / residual.shape[-2:].numel()
        burst = self.lost | (~self.usable & (4 * squared(1 + change) < level) & measurable)
        change = change * (~burst & (~self.usable | (explained > SURPRISE * level.clamp(max=1))))
        return 1 + change, (of_residual - change * of_predicted) * ~burst

    def observed(self, track: _Track) -> tuple[Tensor, Tensor]:
        """Unbiased observations ``(..., T, K, N)`` of the users' parts, and the covariance of their white noise."""
        blocks, residual = self.model.blocks, (self.model.slots - self.predicted(track)) * self.usable
        split = self.split(track, residual)
        solution, background = split.solve(track.error, residual, inverses=True), split.clean[..., None, :, :]
        solved, mean = solution.vectors.view(residual.shape), solution.inverses[..., 1:-1, :, :] / len(blocks)
        absent = (blocks.pilot_index < 0).all(-2)
        covariance = inverse(mean + scale(absent, inverse(track.error + background)))
        # The other cells' channels are correlated over time too, and would be predicted as the user's. On average they
        # reach every slot alike, so their mean over the other slots is subtracted.
        outside = solved @ background.mT
        others = blocks.of_users(outside.sum(-2, keepdim=True) - outside) / (blocks.pilots - 1)
        activity = ratio(
            self.amplitude, (self.amplitude.square() * (blocks.pilot_index >= 0)[..., None]).mean(-3, True)
        )
        innovation = for_each_user(covariance, blocks.of_users(solved) * self.amplitude) - activity * others
        noise = covariance - (1 - ROUNDING) * track.error + background / (blocks.pilots - 1)
        return track.mean + innovation, hermitian(noise)

    def run(self) -> _Tracked | None:
        """Track all users, or return ``None`` if no user's channel is correlated over time."""
        blocks = self.model.blocks
        track = _Track(self.own.new_zeros(1, *self.own.shape[-3:-1]), self.own)
        own = self.own
        for number in range(PASSES):
            is_first = number == 0
            observed, noise = self.observed(track)
            # In the generalised eigenvectors the noise is white and the modes are uncorrelated, so each
            # is predicted on its own.
            pencil = Pencil(own, noise)
            variance, vectors = pencil.spectrum.live_values().clamp(min=0), pencil.spectrum.live_vectors()
            modes = pencil.root @ vectors
            to_modes = torch.linalg.solve_triangular(pencil.root, vectors.mH, upper=False, left=False)
            series = observed.transpose(-3, -2) @ to_modes.mT
            over_time, confidence = correlation(series, variance, self.lags, self.stride)
            if is_first and not confidence.is_meta and not confidence.any():
                return None
            prediction = Prediction.of(series, variance, over_time, self.stride)
            remaining = hermitian((modes * prediction.variance[..., None, :]) @ modes.mH)
            if is_first:
                # A slow channel shows a fit only some of its directions, and these blocks may show more.
                added = congruence(_plausible(own, noise) @ modes, unmodelled(series, variance, over_time, self.stride))
                own, remaining = own + added, remaining + added
            track = _Track((prediction.mean @ modes.mT).transpose(-3, -2), remaining)
        block_gain, solved = self.with_gains(track)
        update = for_each_user(track.error, blocks.of_users(solved) * self.amplitude)
        estimate = (block_gain * track.mean + update) * self.amplitude * (blocks.pilot_index >= 0)[..., None]
        gain = squared(block_gain[..., 0]).expand(estimate.shape[:-1])
        return _Tracked(first_order(estimate, estimate), track.error, gain)


def _left_to_estimate(model: SlotModel, fit: Covariances, unpredicted: Tensor) -> Covariances:
    """``fit`` with the covariances of what the prediction leaves, given the `_Track.error` ``unpredicted``."""
    per_power, truth = 1 / (model.blocks.pilots * model.power), fit.expected
    channel = scale(per_power, unpredicted)
    if truth is None:
        return fit._with(channel=channel)
    # The part of a channel that the fit missed is predicted too, about as well as the rest.
    remaining = ratio(trace(channel), trace(fit.channel)).clamp(max=1)
    missed = scale(remaining, truth.channel - fit.channel)
    # But what a jammer hides is not: even the mean of all slots leaves the error θ (θ + B/T)⁻¹ B/T.
    own, background = model.terms(truth.to(torch.complex128), semidefinite=True)
    of_mean = background[..., None, :, :] / len(model.blocks)
    hidden = scale((1 - remaining) * per_power, hermitian(mmse_gain(own, own + of_mean, regular=True) @ of_mean))
    return fit._with(channel=channel, expected=truth._with(channel=channel + missed + hidden))


class TrackingFilter(Filter):
    """The improved filter, for blocks in time order, helped by a prediction from the earlier blocks.

    With hopping pilots the contamination changes from block to block, and a slow channel hardly does. Each user's
    correlation over time is measured on all the given blocks, with no model of its spectrum. A Wiener filter then
    predicts each of its spatial modes as ``m``, with the error covariance ``θ'``, and

        ĥ = (m + θ' C⁻¹ (z - Σ m)) / √(P p),    C = B + Σ θ'    over the slot's senders.

    The slots that a strong user of another cell hits count less than the clean ones. Where the schedule is kept for
    several blocks, so is the contamination, and the prediction uses blocks that far apart.
    A block whose gain or phase jumps has ``m`` scaled by that gain, and ``m`` alone bridges a burst or a lost block.
    For a user who fades anew in each block, and with fewer than 8 blocks, this is `ImprovedMMSEFilter`. A quick test
    finds that out, so independent blocks take hardly longer. It is the default filter.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        lags: the most earlier blocks that a prediction uses.

    Attributes:
        memory: streams and files give it this many earlier blocks with each chunk.

    Reference:
        P. Hoeher, S. Kaiser and P. Robertson, "Two-dimensional pilot-symbol-aided channel estimation by Wiener
        filtering", 1997.

    Example:
        >>> slow = scenario.record(300, generator, doppler=0.01).sample(300, generator)
        >>> filters = tg.TrackingFilter(), tg.ImprovedMMSEFilter()
        >>> tracked, single = (tg.nmse(x(slow.blocks, scenario.covariances), slow.channel) for x in filters)
        >>> bool(tracked.mean() < single.mean() / 2)
        True
    """

    def __init__(self, lags: int = 32) -> None:
        super().__init__()
        self.lags = whole("lags", lags, 1)
        self.memory = BLOCKS_PER_LAG * self.lags

    def extra_repr(self) -> str:
        return f"lags={self.lags}"

    def _tracked(self, model: SlotModel, covariances: Covariances, single: Tensor) -> _Tracked | None:
        """The result of `_Tracker.run`, or ``None`` if the estimates from ``single`` blocks cannot be improved."""
        blocks = model.blocks
        stride = repeats(blocks.pilot_index, blocks.pilots)
        reach, draws = min(self.lags, len(blocks) // BLOCKS_PER_LAG), len(blocks) // stride
        lags = min(reach, max(draws // BLOCKS_PER_LAG, int(draws >= LEAST_DRAWS)))
        # Where the other cells' pilots are fixed, their contamination is as predictable as the channels.
        if not lags or covariances.slot_background is not None or not may_last(single, reach):
            return None
        return _Tracker(model, covariances, lags, stride).run()

    def follows(self, blocks: Blocks, covariances: Covariances) -> bool:
        """Whether any channel in ``blocks`` lasts long enough to be predicted."""
        model, covariances = SlotModel.of(blocks, covariances)
        return self._tracked(model, covariances, ImprovedMMSEFilter()(blocks, covariances)) is not None

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        single = ImprovedMMSEFilter()(blocks, covariances)
        tracked = self._tracked(model, covariances, single)
        return single if tracked is None else model.channel(tracked.estimate)

    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        model, covariances = SlotModel.of(blocks, covariances)
        single = ImprovedMMSEFilter()(blocks, covariances)
        if (tracked := self._tracked(model, covariances, single)) is None:
            if is_steady(blocks, covariances):
                return steady_estimate(model, covariances)
            return linear_estimate(single, blocks, covariances, stable_gain)
        of_innovation = _left_to_estimate(model, covariances, tracked.unpredicted)
        error = LinearError(blocks, of_innovation, stable_gain).scaled(tracked.gain)
        return Estimate(model.channel(tracked.estimate), error.compute(blocks.pilot.real.dtype), _error=error)
