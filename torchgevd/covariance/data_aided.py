"""Covariances refitted from the channels that the data symbols give."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arrays import AntennaLayout
from ..core.constellations import checked_constellation
from ..linalg.basics import concatenate, hermitian, inverse, ratio, reciprocal, safe_sqrt, scale, squared, trace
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
from .shared.tuning import STEPS

ROUNDS = 2  # Each separation makes this many rounds of decisions.
# Strong channels are separated more often, which biases the samples. With this many blocks for each antenna the
# pilot-only fit is as good, and the data's share is halved. An angular fit pools its antennas: so many in all.
ENOUGH_BLOCKS = 30


class _Samples(NamedTuple):
    """The channel samples that the data give.

    The weight of each hypothesis of a `Mixture` is its probability times the share of the error that it removes.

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
        weight = mixture.probability * (1 - prior.remaining_error(mixture.pilots)) * (amplitude > 0)
        scaled = ratio(weight, amplitude.square())
        left, right = (x.transpose(-4, -3).flatten(-3, -2) for x in (scaled * mixture.channel, mixture.channel))
        moment = left.mT @ right.conj()
        return cls(moment, weight.sum((-2, -1)), ratio(mixture.mean(), mixture.amplitude))


def _pilot_estimate(blocks: Blocks, covariances: Covariances) -> Tensor:
    model = SlotModel(blocks)
    return model.channel(improved_filter(*model.terms(covariances), model.senders, model.slots))


def _samples(observations: Observations, fit: Covariances, constellation: str) -> _Samples:
    model, tuning = observations.model, observations.tuning
    # Samples that were shrunk toward a fit would repeat its errors, while the noise of unshrunk ones averages out.
    separation = Separation(model, fit, constellation, ROUNDS, tuning.separation, shrunk=False)
    moment = torch.zeros_like(fit.channel)

    def rows() -> Iterator[Tensor]:
        nonlocal moment
        for part in separation.map(partial(_Samples.of, separation.prior), _pilot_estimate):
            moment = moment + part.moment
            yield torch.cat([part.weight[..., None], part.channel], dim=-1)

    # The rows are copied into one tensor as they come. Many small tensors would fragment the heap between large ones.
    joined = concatenate(rows(), len(model.blocks), dim=-3)
    return _Samples(hermitian(moment), joined[..., 0].real, joined[..., 1:])


def _background(observations: Observations, samples: _Samples) -> tuple[Tensor, Tensor]:
    """``B`` from the slots minus the cell's channels, weighted by how well those are known, and the total weight."""
    blocks = observations.model.blocks
    senders = blocks.senders().double()
    sent = samples.channel * (blocks.pilots * blocks.powers()[0]).sqrt()[..., None]
    weight = (1 - senders * (1 - samples.weight[..., None, :])).prod(-1)
    count, rest = weight.sum((-2, -1)), observations.model.slots - senders.to(sent.dtype) @ sent
    sample = scale(reciprocal(count), gram((rest * safe_sqrt(weight)[..., None]).mT))
    return shrunk_background(observations.above_floor(sample), count.clamp(min=1), observations.tuning.shrinkage), count


class DataAidedCovariance(AutoCovariance):
    """Starts from `AutoCovariance`, separates each block's senders by their data, and refits from their channels.

    Decided symbols give channel samples with little noise and no contamination. `DataAidedFilter` describes how.
    Each pass takes ``S = Σ w ĥ ĥᴴ / Σ w``, with a weight ``w`` for how much the data have added, and returns
    ``R₀ + ρ (S - R₀)`` for the pilots' fit ``R₀``. The share ``ρ``, in ``weights["data"]``, grows with the number
    of samples over their rank, and with the error that ``R₀`` has on them. It falls to 0 for a user whose symbols
    are seldom found, and where the blocks are so many that the pilots suffice. The background is refitted from
    the slots, minus the cell's channels.

    The data are not used where the channels have means, where they do not have the pilots' covariance, or where all
    cells' pilots are fixed.

    ``(Blocks) -> Covariances``.

    Args:
        constellation: as in `DataAidedFilter`.
        array: as in `AutoCovariance`. ``S`` is mixed with its angular fit, by the share that Auto gave that.

    Reference:
        J. Ma and L. Ping, "Data-aided channel estimation in large antenna systems", 2014.

    Example:
        >>> few, many = (tg.DataAidedCovariance()(train.blocks[:count]) for count in (30, 100))
        >>> bool(few.weights["data"].mean() > 2 * many.weights["data"].mean() > 0)
        True
    """

    decodes_data = True

    def __init__(self, constellation: str = "qpsk", array: AntennaLayout | None = None) -> None:
        super().__init__(array)
        self.constellation = checked_constellation(constellation, "auto")

    def extra_repr(self) -> str:
        return f"constellation={self.constellation!r}, {super().extra_repr()}"

    def _weights(self, kept: Tensor, angular: Tensor, white: Tensor) -> dict[str, Tensor]:
        return super()._weights(kept, angular, white) | {"data": torch.zeros_like(kept)}

    def _fit_on(self, seen: Observations, array: AntennaLayout | None) -> Covariances:
        start, statistics, model = super()._fit_on(seen, array), seen.statistics, seen.model
        assert start.weights is not None and start.expected is not None
        if model.blocks.data is None:
            return start
        # The data are usable where screening has left them in R_all. `most` is the largest share that they can get.
        usable = statistics.total_count > statistics.pilots * statistics.block_count
        angular_share = start.weights["angular"].amax(-1, keepdim=True).double()
        enough = ENOUGH_BLOCKS * model.blocks.antennas ** (1 - angular_share)
        most = usable[..., None] / (1 + (seen.samples / enough).square())
        in_slot, noise = statistics.pilots * statistics.power, start.background[..., None, :, :]
        from_pilots = scale(in_slot, start.channel)
        # For a user whom the pilots hardly show, the decisions lock on to noise, which is then taken for its channel.
        # So the data count only where the symbols, summed over the array, are stronger than the background.
        snr = trace(inverse(noise) @ from_pilots) / statistics.pilots
        most = most * (snr - 1).clamp(0, 1)
        gain, fit, tuning = mmse_gain(from_pilots, from_pilots + noise), start, seen.tuning.data_aided
        for _ in range(STEPS):
            samples = _samples(seen, fit, self.constellation)
            count = samples.weight.sum(-2)
            from_data = scale(ratio(in_slot, count), samples.moment)
            rank = ratio(trace(from_data).square(), squared(from_data).sum((-2, -1)))  # The effective rank.
            if array is not None:
                smooth = on_array(seen, array, Fit(from_data, start.background), count.clamp(min=1))
                # A single ray is exact in its samples, and the grid would only blur it.
                from_data = from_data + scale(angular_share * (1 - 1 / rank.clamp(min=1)), smooth - from_data)
            error = ratio(error_covariance(gain, from_data, noise, diagonal=True).sum(-1), trace(from_data))
            # The samples count for more the worse the pilots' fit does on them, and for less if they are seldom found.
            evidence = count * (error / tuning.reference_nmse).square()
            found = ratio(count, statistics.pilot_count) / tuning.found_share
            share = (
                ratio(evidence, evidence + (rank - 1).clamp(min=0)) * found.clamp(max=1) ** tuning.found_exponent * most
            )

            background, slots = recomputed(_background, seen, samples)
            moved = share.mean(-1) * slots / (slots + from_data.shape[-1])
            background = start.background + scale(moved, background - start.background)
            fit = seen.covariances(Fit(from_pilots + scale(share, from_data - from_pilots), background))
        # What the pilots' fit lacks of the truth, and what the samples lack, are mixed by the same share. The samples
        # miss most of the channel until they outnumber its rank, and soon after that almost none.
        missed = scale(1 - share, start.expected.channel - start.channel)
        missed = missed + scale(share * ratio(rank, count + rank).square(), start.expected.channel)
        expected = Covariances(fit.channel + missed, start.expected.background + (fit.background - start.background))
        share = share.detach().float()
        weights = {name: x * (1 - share) for name, x in start.weights.items()} | {"data": share}
        result = start._with(channel=fit.channel, background=fit.background, expected=expected)
        return result._with_stats(weights=weights)
