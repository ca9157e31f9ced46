"""Each user's channel given a block's pilots and data, as a mixture over the sources that may be the user's."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..linalg.basics import reciprocal
from ..linalg.first_order import recomputed
from ..linalg.parts import part_size
from ..model.covariances import Covariances
from ..model.slots import SlotModel
from .anchored import anchored, independence
from .assignment import candidates, chosen, probabilities
from .detection import combined
from .gain import at_pilot_level, divided, source_gains
from .prior import Prior, each_user
from .sources import separate
from .tuning import SeparationTuning
from .whitened import Whitened

Result = TypeVar("Result")


class Mixture(NamedTuple):
    """``C`` hypotheses for each user's ``g = √p h``, at the power of the data. The first is `anchored`.

    Attributes:
        probability: of each, ``(..., T, K, C, 1)``.
        channel: the estimate under each, ``(..., T, K, C, N)``.
        pilots: the number of pilots that the data are worth under each, ``(..., T, K, C, 1)``.
        amplitude: ``√p`` ``(..., T, K, 1)``, and zero for a silent user.
        data: the blocks' own, divided by their gain against the pilots, ``(..., T, N, U)``.
    """

    probability: Tensor
    channel: Tensor
    pilots: Tensor
    amplitude: Tensor
    data: Tensor

    def mean(self) -> Tensor:
        """The posterior mean ``(..., T, K, N)``."""
        return (self.probability * self.channel).sum(-2)


class Separation:
    """The mixtures of some blocks with data, a few blocks at a time.

    Args:
        model, covariances: as `SlotModel.of` returns them.
        constellation: its name, ``"auto"``, or ``"gaussian"`` for no decisions.
        rounds: of decisions, in each of the stages.
        shrunk: whether a source's channel is shrunk toward the pilots' estimate, as the least error needs.
    """

    def __init__(
        self,
        model: SlotModel,
        covariances: Covariances,
        constellation: str,
        rounds: int,
        tuning: SeparationTuning,
        shrunk: bool = True,
    ) -> None:
        self.model, self.covariances, self.prior = model, covariances, Prior(model, covariances)
        self.constellation, self.rounds, self.tuning, self.shrunk = constellation, rounds, tuning, shrunk

    def map(self, function: Callable[[Mixture], Result], pilot_estimate: Callable[..., Tensor]) -> Iterator[Result]:
        """``function`` of the `Mixture` of each part of the blocks, starting from the filter ``pilot_estimate``."""
        blocks, batch = self.model.blocks, self.model.batch_shape
        assert blocks.data is not None
        blocks.check_finite()

        def of_part(*part: Tensor) -> Result:
            # Mixed precision would round the decisions to a few digits.
            with torch.autocast(blocks.pilot.device.type, enabled=False):
                return function(self._mixture(*part))

        rows, device = batch.numel() * blocks.antennas, blocks.pilot.device
        # The pilots' filter takes more blocks at a time, because blocks with the same senders share a factorisation.
        # It holds the slots and the estimates twice, as given and in double precision.
        size = part_size(2 * rows * (blocks.pilots + blocks.users), device)
        step = part_size(rows * (blocks.antennas + blocks.data.shape[-1]), device)
        for start in range(0, len(blocks), size):
            part = blocks[start : start + size]
            assert part.data is not None
            power, data_power = (x[..., None] for x in part.powers())
            amplitude = data_power.sqrt() * (part.pilot_index >= 0)[..., None]
            from_pilots = amplitude * pilot_estimate(
                part._with(pilot=part.pilot.to(torch.complex128)), self.covariances
            )
            # Each row picks a user's slot, and brings it to the scale of that user's g.
            picks = amplitude * (blocks.pilots * power).rsqrt() * part.senders().mT
            inputs = from_pilots, part.slots(), picks, part.data, amplitude
            for pieces in zip(*(x.expand(*batch, -1, -1, -1).split(step, dim=-3) for x in inputs), strict=True):
                # Recomputing in the backward pass saves keeping an N×N matrix for each block.
                yield recomputed(of_part, *pieces)

    def _mixture(self, from_pilots: Tensor, slots: Tensor, picks: Tensor, data: Tensor, amplitude: Tensor) -> Mixture:
        data = at_pilot_level(data, slots, from_pilots, picks, self.prior.total)
        prior, name, block = self.prior, self.constellation, Whitened(data, self.prior.total)
        matched = prior.rest.filters(from_pilots)
        linear_symbols, error = combined(matched @ data.to(matched.dtype), matched @ from_pilots.mT)
        has_data = (block.data != 0).flatten(-2).any(-1)[..., None, None, None]
        reliability = independence(linear_symbols, error, self.tuning) * has_data
        fallback = anchored(prior, block, from_pilots, linear_symbols, reliability, name, self.rounds, self.tuning)
        if name == "gaussian":
            return Mixture(torch.ones_like(fallback.pilots), fallback.channel, fallback.pilots, amplitude, data)

        sources = separate(
            prior, block, fallback.channel[..., 0, :], slots, picks.any(-2), name, self.rounds, self.tuning
        )
        source, channel, odds = candidates(prior, sources, from_pilots, picks.to(slots.dtype) @ slots, self.tuning)
        # Sources cannot be assigned among users with the same pilot estimate, and that estimate is then the best one.
        odds = odds * (reliability * fallback.distinct)[..., 0] * (amplitude > 0)
        probability = probabilities(source, odds, sources.channel.shape[-2])[..., None]
        sharing = (picks @ reciprocal(picks).mT).to(channel.dtype)

        def from_own_slot(candidates: Tensor) -> Tensor:
            """The pilots' estimates with the cell's other senders cancelled, which leaves them the error E."""
            hypotheses = torch.cat([fallback.channel, candidates], dim=-2)
            moved = (probability * (hypotheses - from_pilots[..., None, :])).sum(-2)
            return from_pilots[..., None, :] - each_user(prior.gain, (sharing @ moved - moved)[..., None, :])

        count, observed, start = chosen(sources.pilots, source), prior.modes(channel), from_own_slot(channel)
        # The gains of the users who share a slot depend on each other, so they are measured again once corrected.
        for _ in range(2):
            gain, common = source_gains(prior, prior.modes(start), observed, count, probability[..., 1:, :])
            start = from_own_slot(divided(channel, gain))
        step, data = divided(observed, gain) - prior.modes(start), divided(data, common[..., 0].to(data.dtype))
        count = prior.consistent_count(step, count)
        channel = start + prior.update(step, count) if self.shrunk else divided(channel, gain)
        channel = torch.cat([fallback.channel, channel], dim=-2)
        return Mixture(probability, channel, torch.cat([fallback.pilots, count], dim=-2), amplitude, data)
