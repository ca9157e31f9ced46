"""What the PUSCH receiver returns."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..core.constellations import Constellation
from ..linalg.basics import ratio, safe_sqrt, squared
from ..ofdm import Estimate
from ..signals.numerology import BLOCK, symbol_time
from .receiving.rounds import Rounds, rescaled


class Measures(NamedTuple):
    """One user's entries of a `Reception`."""

    symbols: Tensor
    sinr: Tensor
    evm: Tensor
    delay: Tensor
    offset: Tensor


class Reception:
    """What `PUSCHReceiver` returns. All but `estimate` are lists with an entry for each grant.

    `estimate`, `symbols`, `sinr`, `evm`, `delay` and `offset` are worked out when the first of them is read. They come
    from the full estimator and all that was decoded, even where the cheap first pass has decoded the slot.

    Attributes:
        bits: ``(..., size)``, zeros and ones.
        crc_status: ``(...)``, true where the transport block passes its CRC.
        soft: ``(..., n)``: the LLRs ``ln P(1) / P(0)`` of the code blocks' circular buffers, one after the other,
            summed over all transmissions so far. Hand it back as ``earlier`` with a retransmission.

    Example:
        >>> grant = tg.nr.Grant(rnti=17, allocation=range(4), mcs=9)
        >>> sent = tg.nr.transmit([grant], [torch.randint(2, (grant.size,), generator=generator)], 4, slot=0)
        >>> received = sent + 0.1 * torch.randn(sent.shape, dtype=sent.dtype, generator=generator)
        >>> reception = tg.nr.PUSCHReceiver()(received, [grant], slot=0, spacing=30e3)
        >>> reception.crc_status, round(float(reception.evm[0]), 1), reception.estimate.channel.shape
        ([tensor(True)], 0.1, torch.Size([1, 1, 1, 14, 48]))
    """

    def __init__(self, parts: list[Rounds], batch: torch.Size) -> None:
        self._parts, self._batch = parts, batch
        self.bits, self.crc_status = self._joined([part.results() for part in parts])
        self.soft = self._joined([[part.soft(user) for user in range(len(part.users))] for part in parts])

    def __getstate__(self) -> dict[str, Any]:
        # What is stored is the results alone, so that it does not depend on the receiver's inside.
        fields = {name: getattr(self, name) for name in ("bits", "crc_status", "soft", "estimate", "_batch")}
        return fields | {"_measures": self._measures}

    def __repr__(self) -> str:
        passed, count = sum(int(x.sum()) for x in self.crc_status), sum(x.numel() for x in self.crc_status)
        return f"Reception(batch={tuple(self._batch)}, grants={len(self.bits)}, passed={passed} of {count})"

    @cached_property
    def estimate(self) -> Estimate:
        """The channels ``(..., 1, K, N, 14, F)`` of all layers, as in `transmit`. It is zero outside of the grants."""
        return self._joined([_whole(*pair) for pair in zip(self._parts, self._estimates, strict=True)])

    @property
    def symbols(self) -> list[Tensor]:
        """``(..., layers, n)``: the QAM symbols after unbiased MMSE equalisation, in the order of sending."""
        return [x.symbols for x in self._measures]

    @property
    def sinr(self) -> list[Tensor]:
        """``(..., layers)``, not in dB: ``1 / mean(1 / (1 + SINR)) - 1`` over the elements, after MMSE."""
        return [x.sinr for x in self._measures]

    @property
    def evm(self) -> list[Tensor]:
        """``(..., layers)``: the rms distance of `symbols` from those sent, or the nearest if the CRC fails."""
        return [x.evm for x in self._measures]

    @property
    def delay(self) -> list[Tensor]:
        """``(..., layers)``: the channel's mean delay in seconds, from its turn between neighbouring subcarriers."""
        return [x.delay for x in self._measures]

    @property
    def offset(self) -> list[Tensor]:
        """``(..., layers)``: the frequency offset in Hz, from the channel's turn between neighbouring symbols."""
        return [x.offset for x in self._measures]

    @cached_property
    def _estimates(self) -> list[list[Estimate]]:
        return [part.final_estimates() for part in self._parts]

    @cached_property
    def _measures(self) -> list[Measures]:
        return self._joined([_measured(*pair) for pair in zip(self._parts, self._estimates, strict=True)])

    def _joined(self, parts: list[Any]) -> Any:
        """The tensors of all parts of the batch, with the caller's leading axes."""
        return pytree.tree_map(lambda *x: torch.cat(x).reshape((*self._batch, *x[0].shape[1:])), *parts)


def _whole(rounds: Rounds, estimates: list[Estimate]) -> Estimate:
    """The patches' ``estimates`` on the slots' grid. Those on one resource block give their mean interference."""
    users, like = rounds.users, estimates[0].channel
    count, antennas, (symbols, subcarriers) = len(like), like.shape[3], users[0].data.shape
    channel = like.new_zeros(count, 1, sum(x.code.layers for x in users), antennas, symbols, subcarriers)
    variance = torch.zeros_like(channel.real)
    interference = like.new_zeros(count, 1, subcarriers // BLOCK, antennas, antennas)
    shares = variance.new_zeros(subcarriers // BLOCK, 1, 1)
    for detection, estimate in zip(rounds.detections, estimates, strict=True):
        patch = detection.patch
        layers, used = torch.tensor(patch.layers_in_slot(users), device=channel.device), patch.footprints[:, None]
        channel[patch.place].index_add_(2, layers, estimate.channel * used)
        variance[patch.place].index_add_(2, layers, estimate.error_variance * used)
        inside = used.flatten(0, 2).any(0)[::BLOCK, None, None]
        interference[:, :, patch.blocks] += estimate.interference * inside
        shares[patch.blocks] += inside
    return rescaled(Estimate(channel, variance, interference / shares.clamp(min=1)), rounds.unit)


def _measured(rounds: Rounds, estimates: list[Estimate]) -> list[Measures]:
    """Each user's `Measures` under the patches' ``estimates``."""
    hops: list[list[tuple[Any, ...]]] = [[] for _ in rounds.users]
    for detection, estimate in zip(rounds.detections, estimates, strict=True):
        patch = detection.patch
        h = estimate.channel[:, 0] * patch.footprints[:, None]
        pairs = (h[..., :-1], h[..., 1:]), (h[..., :-1, :], h[..., 1:, :])
        turns = torch.stack([(a.conj() * b).sum((-3, -2, -1)) for a, b in pairs], 1)
        for member, *own in zip(patch.members, *map(patch.of_members, detection.equalized(estimate)), strict=True):
            hops[member.user].append((member.bits.start, *own, turns[:, None, :, member.layers]))
    spacing, measures = rounds.detections[0].patch.grid.spacing, []
    for user, parts, bits, passed in zip(rounds.users, hops, *rounds.results(), strict=True):
        _, *fields = zip(*sorted(parts, key=lambda hop: hop[0]), strict=True)
        output, precision, turns = (torch.cat(x, 1) for x in fields)
        symbols, constellation = ratio(output, precision), Constellation(user.code.bits_per_symbol)
        nearest = constellation.hard_bits(symbols.detach())
        coded = torch.where(passed[:, None, None, None], user.code.encode(bits).view(nearest.shape), nearest)
        sinr = (precision / (1 + precision)).mean(1) / (1 / (1 + precision)).mean(1)
        evm = safe_sqrt(squared(symbols - constellation.points(coded)).mean(1))
        along_band, along_time = (turns.sum(1).angle() / (2 * math.pi)).unbind(1)
        measures.append(Measures(symbols.mT, sinr, evm, -along_band / spacing, along_time / symbol_time(spacing)))
    return measures
