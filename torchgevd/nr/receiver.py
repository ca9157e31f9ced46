"""A whole PUSCH receiver that iterates between estimation, detection and decoding."""

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._stored import Stored
from ..core.arguments import as_tensor, check_type, complex_dtype, whole
from ..core.arrays import AntennaLayout
from ..core.memory import check_memory
from ..core.tracing import Module
from ..linalg.basics import ratio
from ..linalg.checks import finite
from ..linalg.parts import part_size
from ..ofdm import ChannelEstimator, Estimate
from ..ofdm.grid import fits
from ..ofdm.posterior import full_precision
from ..signals.numerology import BLOCK, SYMBOLS, slot_numbers
from .grant import Grant
from .receiving.detection import Detection
from .receiving.patches import User, patches_of
from .receiving.rounds import Rounds, rescaled
from .reception import Reception
from .transmitter import checked_grants, for_each, pilots_of

ROUNDS, ITERATIONS = 8, 20
COVARIANCES = 3  # The detector holds about this many N×N matrices for each resource block and symbol.


class PUSCHReceiver(Stored, Module):
    """Decodes the grants of a slot: ``(received, grants, slot, spacing, earlier=None) -> Reception``.

    It needs no training, true statistics or noise level, and keeps no state. Users who share no element are separate
    problems. A cheap first pass decodes what it can. For the rest it finds the DMRS of other cells, and estimates their
    users with its own. Each round then detects, runs the LDPC decoder, and learns the channels and the interference
    again from the soft symbols. A code block that passes its CRC is cancelled.

    A call takes ``received`` ``(..., N, 14, F)``, a list of `Grant`, the slot's number (or one for each item of the
    last leading axis) and the subcarrier spacing in Hz. For HARQ, ``earlier`` has an entry for each grant: its last
    `Reception.soft`, or ``None`` for new data. With the keyword ``estimate``, an `ofdm.Estimate` as in
    `Reception.estimate`, it takes those channels and that interference as known.

    Args:
        array: the antennas' layout, if it is known.
        rounds: the most rounds.
        iterations: the most of the layered LDPC decoder in each round. After every four, the layers are separated again
            with what it has learnt. It keeps its messages between the rounds.
        early_stop: whether work ends on the CRC, or when it makes no progress. Without it there is no first pass, all
            rounds and iterations run, and the LLRs are differentiable in ``received``.
        neighbors: whether to search for other cells, with `find_neighbors`.
        fast: as for `ofdm.ChannelEstimator`.

    Reference:
        X. Wang and H. V. Poor, "Iterative (turbo) soft interference cancellation and decoding for coded CDMA", 1999.

    Example:
        >>> first = tg.nr.Grant(rnti=17, allocation=range(4), mcs=9)
        >>> bits, receiver, earlier = torch.randint(2, (first.size,), generator=generator), tg.nr.PUSCHReceiver(), None
        >>> for slot, grant in enumerate([first, first.retransmission(rv=2)]):
        ...     sent = tg.nr.transmit([grant], [bits], resource_blocks=4, slot=slot)
        ...     received = sent + 0.9 * torch.randn(sent.shape, dtype=sent.dtype, generator=generator)
        ...     reception = receiver(received, [grant], slot, 30e3, earlier)
        ...     earlier = reception.soft
        ...     print(reception.crc_status)
        [tensor(False)]
        [tensor(True)]
    """

    def __init__(
        self,
        array: AntennaLayout | None = None,
        *,
        rounds: int = ROUNDS,
        iterations: int = ITERATIONS,
        early_stop: bool = True,
        neighbors: bool = True,
        fast: bool = False,
    ) -> None:
        super().__init__()
        self.rounds, self.iterations = whole("rounds", rounds, 1), whole("iterations", iterations, 1)
        self.early_stop, self.neighbors, self.estimator = early_stop, neighbors, ChannelEstimator(array, fast=fast)

    def forward(
        self,
        received: Any,
        grants: Sequence[Grant],
        slot: int | Iterable[int],
        spacing: float,
        earlier: Sequence[Any] | None = None,
        *,
        estimate: Estimate | None = None,
    ) -> Reception:
        received, grants = self._checked(received), checked_grants(grants)
        batch, width = received.shape[:-3], received.shape[-1] // BLOCK
        slot = list(slot) if isinstance(slot, Iterator) else slot

        def flat(x: Tensor, axes: int) -> Tensor:
            return x.expand(*batch, *x.shape[-axes:]).reshape(-1, *x.shape[-axes:])

        users = [
            User(
                grant.code,
                flat(pilots_of(grant, width, slot, spacing, batch).to(received), 3),
                grant.hops(width),
                grant.data_mask(width),
                grant.transform_precoding,
                grant.first_resource_block,
            )
            for grant in grants
        ]
        earlier = [None] * len(grants) if earlier is None else for_each("earlier", earlier, grants)
        soft = [
            x if x is None else flat(_checked_soft(x, grant, received), 1)
            for x, grant in zip(earlier, grants, strict=True)
        ]
        layers = sum(grant.layers for grant in grants)
        known = None if estimate is None else _checked_estimate(estimate, received, layers)
        numbers = slot_numbers(slot, spacing)[1].tolist()
        slots = numbers * (batch.numel() // len(numbers))
        return Reception(self.run(flat(received, 3)[:, None], users, slots, spacing, soft, known=known), batch)

    def run(
        self,
        received: Tensor,
        users: list[User],
        slots: list[int] | None,
        spacing: float,
        earlier: list[Tensor | None],
        *,
        known: Estimate | None = None,
        served: list[list[bool]] | None = None,
        one_drop: bool = False,
    ) -> list[Rounds]:
        """The rounds of each part of a batch ``(B, stations, N, 14, F)``, for adapters. Nothing is checked.

        ``served`` tells for each station whose LLRs it gives. With ``one_drop`` all slots are learnt from together.
        """
        count, layers = len(received), sum(user.code.layers for user in users)
        units = _units(received, one_drop)
        size, parts = count if one_drop else part_size(layers * received[0].numel(), received.device), []
        for items in (slice(start, start + size) for start in range(0, count, size)):
            some = [user._replace(pilots=user.pilots[items]) for user in users]
            unit = units[items]
            signal = ratio(received[items], unit.view(-1, 1, 1, 1, 1))
            given = None if known is None else rescaled(pytree.tree_map(itemgetter(items), known), 1 / unit)
            detections = [
                Detection(
                    patch,
                    self.estimator,
                    slots[items] if slots and self.neighbors else None,
                    known=None if given is None else patch.cut(given, some),
                    one_drop=one_drop,
                    served=[served[station][member.user] for member in patch.members] if served else None,
                )
                for station in range(received.shape[1])
                for patch in patches_of(signal[:, station], spacing, some)
            ]
            soft = [x if x is None else x[items] for x in earlier]
            parts.append(Rounds(some, detections, soft, self.early_stop, unit))
            with full_precision(received.device):
                parts[-1].run(self.rounds, self.iterations)
            if size < count:
                parts[-1].release()
        return parts

    def check_antennas(self, antennas: int, subcarriers: int) -> None:
        """Raise unless the array has this many, and a slot's covariances fit. The first pass would not notice."""
        check_memory(COVARIANCES * SYMBOLS * (subcarriers // BLOCK) * antennas**2, antennas=antennas)
        array: Any = self.estimator.covariance.array
        if array is not None and array.antennas != antennas:
            raise ValueError(f"array is {array}, and the signal has {antennas} antennas; they need the same N.")

    def _checked(self, received: Any) -> Tensor:
        received = as_tensor("received", received)
        if received.ndim < 3 or received.shape[-2] != SYMBOLS or received.shape[-1] % BLOCK or not received.numel():
            raise ValueError(
                f"received has shape {tuple(received.shape)}; it needs (..., N, {SYMBOLS}, F): antennas, symbols and "
                f"whole resource blocks of {BLOCK} subcarriers. Are two axes swapped?"
            )
        self.check_antennas(received.shape[-3], received.shape[-1])
        check_memory(received.numel(), slots=received.shape[:-3].numel())
        return finite("received", received.to(complex_dtype(received.dtype)))


def _units(received: Tensor, shared: bool) -> Tensor:
    """A power of two ``(B,)`` near each slot's peak. In that unit no square overflows, and no digit changes."""
    peaks = torch.view_as_real(received.detach().resolve_conj()).abs().flatten(1).amax(1)
    peaks = peaks.max().expand_as(peaks) if shared else peaks
    return torch.where(peaks >= torch.finfo(peaks.dtype).tiny, peaks, 1).log2().floor().exp2()


def _checked_soft(soft: Any, grant: Grant, received: Tensor) -> Tensor:
    soft, shape = as_tensor("earlier", soft, received.device), (*received.shape[:-3], grant.code.soft_bits)
    if soft.shape[-1:] != shape[-1:] or not fits(soft.shape, shape) or soft.is_complex():
        raise ValueError(
            f"earlier has shape {tuple(soft.shape)} for RNTI {grant.rnti}; it needs {shape}, the .soft of the same "
            "transport block. Does the grant keep that block's size, as Grant.retransmission does?"
        )
    return finite("earlier", soft.to(received.real.dtype))


def _checked_estimate(estimate: Any, received: Tensor, layers: int) -> Estimate:
    """``estimate`` with one leading axis."""
    check_type("estimate", estimate, Estimate)
    *batch, antennas, _, subcarriers = received.shape
    estimate, slot = estimate.to(received), (1, layers, antennas, SYMBOLS, subcarriers)
    fields = estimate.channel, estimate.error_variance, estimate.interference
    shapes = slot, slot, (1, subcarriers // BLOCK, antennas, antennas)
    if not all(fits(x.shape, (*batch, *shape)) for x, shape in zip(fields, shapes, strict=True)):
        raise ValueError(
            f"estimate has channels {tuple(fields[0].shape)} and interference {tuple(fields[2].shape)}; it needs "
            f"{(*batch, *slot)} and {(*batch, *shapes[2])}."
        )
    return Estimate(*(x.expand(*batch, *shape).reshape(-1, *shape) for x, shape in zip(fields, shapes, strict=True)))
