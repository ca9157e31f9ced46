"""Receiving a drop of a `CustomLink`, one transmission after the other until its blocks pass."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .. import nr, ofdm
from .custom_link import CustomLink
from .drops import Drop

# Each user's bits, CRC status and soft bits so far.
Attempted = tuple[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor]]


class Attempt(Protocol):
    """Decodes ``slot``, a drop of one transmission, on top of each user's ``earlier`` soft bits."""

    def __call__(self, slot: Drop, no: float, grants: list[nr.Grant], earlier: list[Tensor | None]) -> Attempted: ...


def with_harq(link: CustomLink, attempt: Attempt) -> Callable[[Drop, float], Tensor]:
    """The receiver ``(drop, no) -> bits`` ``(transmissions, users, size)`` that makes these attempts.

    A user whose block has passed would go on with new data, which the others must be heard through. Its block stands
    in for those: it is sent as a first transmission, and the receiver is told nothing of it.
    """

    def receive(drop: Drop, no: float) -> Tensor:
        bits, done = torch.zeros_like(drop.bits), [False] * link.users
        earlier: list[Tensor | None] = [None] * link.users
        for t in range(link.transmissions):
            now = slice(t, t + 1)
            slot = Drop(drop.bits[now], drop.signal[now], drop.noise[now], drop.channel[now], drop.interference[:, now])
            grants = [link.grants(0 if passed else t)[user] for user, passed in enumerate(done)]
            if any(done):
                assert drop.offsets is not None
                slot = slot._replace(signal=link.signal(drop.channel[t], drop.offsets, grants, drop.bits[t])[None])
            for user, (found, passed, soft) in enumerate(zip(*attempt(slot, no, grants, earlier), strict=True)):
                if not done[user]:
                    bits[t:, user], done[user], earlier[user] = found, bool(passed), None if passed else soft
            if all(done):
                break
        return bits

    return receive


def own_attempt(receiver: nr.PUSCHReceiver, spacing: float, knows_truth: bool = False) -> Attempt:
    """An attempt by ``receiver``, which may be told the true channels and interference."""

    def attempt(slot: Drop, no: float, grants: list[nr.Grant], earlier: list[Tensor | None]) -> Attempted:
        truth = None
        if knows_truth:
            truth = ofdm.Estimate(slot.channel, torch.zeros_like(slot.channel.real), slot.covariance(no).mean(-4))
        reception = receiver(slot.received(no)[0, 0], grants, 0, spacing, earlier, estimate=truth)
        return reception.bits, reception.crc_status, reception.soft

    return attempt
