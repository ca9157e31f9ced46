"""Covariances refitted from the channels that the data symbols give."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arrays import AntennaLayout
from ..core.constellations import checked_constellation
from ..linalg.basics import concatenate, hermitian, inverse, ratio, scale, squared, trace
from ..linalg.first_order import recomputed
from ..linalg.gram import gram
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.gains import error_covariance
from ..model.paper import improved_filter, mmse_gain
from ..model.slots import SlotModel
from ..separation.block import Mixture, Separation
from ..separation.prior import Prior
from .angular import on_array
from .auto import AutoCovariance
from .shared.background import shrunk_background
from .shared.observations import Fit, Observations

# `scripts/benchmark symbols-constants` measures what these constants are worth.
PASSES, ROUNDS = 3, 2  # The blocks are separated this many times, each with the last fit and these rounds of decisions.
# Estimates that shrink toward a fit would keep its errors, while the noise of unshrunk ones averages out. So the data
# count this many times their worth.
BOLDNESS = 20.0
# If the samples of a user weigh less than this share of its blocks, most were others' that were taken for its own.
FOUND = 0.35
AUDIBLE = 1.5  # Decisions need about twice this SNR over the array, and the share rises from none to all on the way.
RISK = 0.1  # Beside a fit with this NMSE, the samples count half when they are as many as their rank.
# Strong channels are found more often, which biases the samples. With this many blocks for each antenna, the pilots'
# fit is as good, and the share is halved.
PLENTY = 30
BACKGROUND = 0.5  # This is the share of the new background. The old one has also seen the data.
MISSED = 0.3  # The samples miss this share of the channel, times their rank over their number.


class _Samples(NamedTuple):
    """The posterior of the channels ``h``. Each hypothesis weighs its chance times the share of error that it removes.

    Attributes:
        moment: the weighted sum of ``ĥ ĥᴴ``, ``(..., K, N, N)``.
        weight: the sum of each block's weights, ``(..., T, K)``.
        channel: the means ``(..., T, K, N)``.
    """

    moment: Tensor
    weight: Tensor
    channel: Tensor

    @classmethod
    def of(cls, prior: Prior, mixture: Mixture) -> "_Samples":
        amplitude = mixture.amplitude[..., None]
        weight = mixture.chance * (1 - prior.left(mixture.pilots)) * (amplitude > 0)
        scaled = ratio(weight, amplitude.square())
        left, right = (x.transpose(-4, -3).flatten(-3, -2) for x in (scaled * mixture.channel, mixture.channel))
        moment = left.mT @ right.conj()
        return cls(moment, weight.sum((-2, -1)), ratio(mixture.mean(), mixture.amplitude))


def _pilot_estimate(blocks: Blocks, covariances: Covariances) -> Tensor:
    model = SlotModel(blocks)
    return model.channel(improved_filter(*model.terms(covariances), model.senders, model.slots))


def _samples(model: SlotModel, fit: Covariances, constellation: str) -> _Samples:
    separation = Separation(model, fit, constellation, ROUNDS, BOLDNESS)
    moment = torch.zeros_like(fit.channel)

    def rows() -> Iterator[Tensor]:
        nonlocal moment
        for part in separation.map(partial(_Samples.of, separation.prior), _pilot_estimate):
            moment = moment + part.moment
            yield torch.cat([part.weight[..., None], part.channel], dim=-1)

    # Small parts that are kept between large passing ones would keep the memory of those from being used again.
    joined = concatenate(rows(), len(model.blocks), dim=-3)
    return _Samples(hermitian(moment), joined[..., 0].real, joined[..., 1:])


def _background(seen: Observations, samples: _Samples) -> tuple[Tensor, Tensor]:
    """``B`` from the slots less the cell's channels, as far as those are known, and the number of such slots."""
    blocks = seen.model.blocks
    senders = blocks.senders().double()
    sent = samples.channel * (blocks.pilots * blocks.powers()[0]).sqrt()[..., None]
    weight = (1 - senders * (1 - samples.weight[..., None, :])).clamp(min=1e-9).log().sum(-1).exp()
    count, rest = weight.sum((-2, -1)), seen.model.slots - senders.to(sent.dtype) @ sent
    sample = scale(1 / count, gram((rest * weight.sqrt()[..., None]).mT))
    return shrunk_background(seen.above_floor(sample), count.clamp(min=1)), count


class DataAidedCovariance(AutoCovariance):
    """Starts from `AutoCovariance`, separates each block's senders by their data, and refits from their channels.

    Decided symbols give channel samples with little noise and no contamination. `DataAidedFilter` describes how.
    Each pass takes ``S = Σ w ĥ ĥᴴ / Σ w``, with a weight ``w`` for how much the data have added, and returns
    ``R₀ + ρ (S - R₀)`` for the pilots' fit ``R₀``. The share ``ρ``, in ``weights["data"]``, grows with the number
    of samples over their rank, and with the error that ``R₀`` has on them. It falls to 0 for a user whose symbols
    are seldom found, and where the blocks are so many that the pilots suffice. The background is refitted from
    the slots, less the cell's channels.

    The data are not used where the channels have means, where they do not have the pilots' covariance, or where all
    cells' pilots are fixed.

    ``(Blocks) -> Covariances``.

    Args:
        constellation: as in `DataAidedFilter`.
        array: as in `AutoCovariance`. As far as that trusts it, ``S`` is also made a spectrum over directions.

    Reference:
        J. Ma and L. Ping, "Data-aided channel estimation in large antenna systems", 2014.

    Example:
        >>> fit = tg.DataAidedCovariance()(train.blocks)
        >>> bool(fit.weights["data"].mean() > 0.5)
        True
    """

    def __init__(self, constellation: str = "qpsk", array: AntennaLayout | None = None) -> None:
        super().__init__(array)
        self.constellation = checked_constellation(constellation, "auto")

    def extra_repr(self) -> str:
        return f"constellation={self.constellation!r}, {super().extra_repr()}"

    def fit(self, seen: Observations) -> Covariances:
        start, statistics, model = super().fit(seen), seen.statistics, seen.model
        assert start.weights is not None and start.expected is not None
        if model.blocks.data is None:
            return start._with(weights=start.weights | {"data": 0 * start.weights["zero"]})
        usable = statistics.total_count > statistics.pilots * statistics.block_count
        usable = usable if seen.shared is None else usable & ~seen.shared
        room = usable[..., None] / (1 + (seen.samples / (PLENTY * model.blocks.antennas)).square())
        in_slot, alone = statistics.pilots * statistics.power, start.background[..., None, :, :]
        old = scale(in_slot, start.channel)
        # The decisions of a user that the pilots hardly show lock on to noise, which then passes for its channel.
        snr = trace(inverse(alone) @ old) / statistics.pilots
        room = room * ((snr - AUDIBLE) / AUDIBLE).clamp(0, 1)
        gain, fit = mmse_gain(old, old + alone), start
        for _ in range(PASSES):
            samples = _samples(model, fit, self.constellation)
            count = samples.weight.sum(-2)
            new = scale(ratio(in_slot, count), samples.moment)
            rank = ratio(trace(new).square(), squared(new).sum((-2, -1)))
            if self.array is not None:
                trust = start.weights["angular"].amax(-1, keepdim=True).double()
                smooth = on_array(seen, self.array, Fit(new, start.background), count.clamp(min=1))
                # A single ray is exact in its samples, and the grid would only blur it.
                new = new + scale(trust * (1 - 1 / rank.clamp(min=1)), smooth - new)
            error = ratio(error_covariance(gain, new, alone, diagonal=True).sum(-1), trace(new))
            evidence, found = count * (error / RISK).square(), ratio(count, statistics.pilot_count) / FOUND
            share = ratio(evidence, evidence + (rank - 1).clamp(min=0)) * found.clamp(max=1) ** 3 * room

            background, slots = recomputed(_background, seen, samples)
            moved = BACKGROUND * share.mean(-1) * slots / (slots + new.shape[-1])
            background = start.background + scale(moved, background - start.background)
            fit = seen.covariances(Fit(old + scale(share, new - old), background))
        # What the pilots' fit was expected to miss gives way to what the samples miss.
        missed = scale(1 - share, start.expected.channel - start.channel)
        missed = missed + scale(share * MISSED * ratio(rank, count + rank), start.expected.channel)
        expected = Covariances(fit.channel + missed, start.expected.background + (fit.background - start.background))
        share = share.detach().float()
        weights = {name: x * (1 - share) for name, x in start.weights.items()} | {"data": share}
        return start._with(channel=fit.channel, background=fit.background, expected=expected, weights=weights)
