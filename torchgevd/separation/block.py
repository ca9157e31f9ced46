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
from .assignment import candidates, chances, chosen
from .detection import combined
from .prior import Prior, each_user
from .sources import separate
from .whitened import Whitened

Result = TypeVar("Result")


class Mixture(NamedTuple):
    """``C`` hypotheses for each user's ``g = √p h``, at the power of the data. The first stays near the pilots.

    Attributes:
        chance: ``(..., T, K, C, 1)``.
        channel: the estimate under each, ``(..., T, K, C, N)``.
        pilots: the number of pilots that the data are worth under each, ``(..., T, K, C, 1)``.
        amplitude: ``√p`` ``(..., T, K, 1)``, and zero for a silent user.
        data: the blocks' own, ``(..., T, N, U)``.
    """

    chance: Tensor
    channel: Tensor
    pilots: Tensor
    amplitude: Tensor
    data: Tensor

    def mean(self) -> Tensor:
        """The posterior mean ``(..., T, K, N)``."""
        return (self.chance * self.channel).sum(-2)


class Separation:
    """The mixtures of some blocks with data, a few blocks at a time.

    Args:
        model, covariances: as `SlotModel.of` returns them.
        constellation: its name, ``"auto"``, or ``"gaussian"`` for no decisions.
        rounds: of decisions, in each of the stages.
        boldness: the data count this many times their worth in a source's estimate, which then shrinks less.
    """

    def __init__(
        self, model: SlotModel, covariances: Covariances, constellation: str, rounds: int, boldness: float = 1.0
    ) -> None:
        self.model, self.covariances, self.prior = model, covariances, Prior(model, covariances)
        self.constellation, self.rounds, self.boldness = constellation, rounds, boldness

    def map(self, function: Callable[[Mixture], Result], pilot_estimate: Callable[..., Tensor]) -> Iterator[Result]:
        """``function`` of the mixture of each chunk. ``pilot_estimate(blocks, covariances)`` is where they start."""
        blocks, batch = self.model.blocks, self.model.batch_shape
        assert blocks.data is not None
        blocks.check_finite()

        def of_chunk(*chunk: Tensor) -> Result:
            # Mixed precision would round the decisions to a few digits.
            with torch.autocast(blocks.pilot.device.type, enabled=False):
                return function(self._mixture(*chunk))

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
            first = amplitude * pilot_estimate(part._with(pilot=part.pilot.to(torch.complex128)), self.covariances)
            # Each row picks a user's slot, and brings it to the scale of that user's g.
            picks = amplitude * (blocks.pilots * power).rsqrt() * part.senders().mT
            inputs = first, part.slots(), picks, part.data, amplitude
            for chunk in zip(*(x.expand(*batch, -1, -1, -1).split(step, dim=-3) for x in inputs), strict=True):
                # Recomputing in the backward pass saves keeping an N×N matrix for each block.
                yield recomputed(of_chunk, *chunk)

    def _mixture(self, first: Tensor, slots: Tensor, picks: Tensor, data: Tensor, amplitude: Tensor) -> Mixture:
        prior, name, block = self.prior, self.constellation, Whitened(data, self.prior.total)
        matched = prior.rest.filters(first)
        guess, error = combined(matched @ data.to(matched.dtype), matched @ first.mT)
        trust = independence(guess, error)
        near = anchored(prior, block, first, guess, trust, name, self.rounds)
        if name == "gaussian":
            return Mixture(torch.ones_like(near.pilots), near.channel, near.pilots, amplitude, data)

        sources = separate(prior, block, near.channel[..., 0, :], slots, picks.any(-2), name, self.rounds)
        source, channel, odds = candidates(prior, sources, first, picks.to(slots.dtype) @ slots)
        # Users with the same pilot estimate cannot tell whose source is whose, and their mean is the best guess.
        odds = odds * (trust * near.distinct)[..., 0] * (amplitude > 0)
        chance = chances(source, odds, sources.channel.shape[-2])[..., None]
        # The pilots' estimates have the error E once the cell's other senders are cancelled from their slots.
        moved = (chance * (torch.cat([near.channel, channel], dim=-2) - first[..., None, :])).sum(-2)
        others = (picks @ reciprocal(picks).mT).to(moved.dtype) @ moved - moved
        start = first[..., None, :] - each_user(prior.gain, others[..., None, :])
        step = prior.modes(channel - start)
        count = prior.credible(step, chosen(sources.pilots, source))
        channel = torch.cat([near.channel, start + prior.update(step, self.boldness * count)], dim=-2)
        return Mixture(chance, channel, torch.cat([near.pilots, count], dim=-2), amplitude, data)
