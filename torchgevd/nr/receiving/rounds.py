"""The loop between the patches' detections and the users' decoders."""

import warnings
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core.notices import EstimationWarning
from ...ofdm import Estimate
from ..coding.decoding import Decoding
from .detection import Detection, Priors
from .patches import User

PATIENCE = 2  # The decoder needs this many iterations before its progress shows.
BETWEEN = 4  # After this many iterations, the decoders know enough more that cancelling again pays.
GAINING = 0.1  # They go on while that many lower the doubt of some block by this share.
STALLED = 0.03  # A slot is given up when a round changes the doubt of none of its blocks by this share.


def rescaled(estimate: Estimate, factor: Tensor) -> Estimate:
    """The ``estimate`` ``(B, ...)`` of signals that are ``factor`` ``(B,)`` times as large."""

    def times(x: Tensor) -> Tensor:
        return x * factor.view(-1, *[1] * (x.ndim - 1))

    return Estimate(times(estimate.channel), times(times(estimate.error_variance)), times(times(estimate.interference)))


class Rounds:
    """Receives ``B`` slots. Users whose buffers are alike share a decoder, so that they run as one batch.

    Args:
        users: as the ``detections``' patches number them.
        earlier: each user's soft bits ``(B, soft_bits)`` of earlier transmissions, or ``None``.
        early_stop: whether work ends once it is not needed.
        unit: ``(B,)``, by which the slots were divided. The estimates are in this unit too.
    """

    def __init__(
        self,
        users: Sequence[User],
        detections: list[Detection],
        earlier: Sequence[Tensor | None],
        early_stop: bool,
        unit: Tensor,
    ) -> None:
        self.users, self.detections, self.earlier, self.early_stop = users, detections, earlier, early_stop
        self.unit, like = unit, detections[0].llr[0]
        groups: dict[tuple, list[int]] = {}
        for index, user in enumerate(users):
            groups.setdefault((user.code.segments, user.code.buffer), []).append(index)
        self._groups = [(x, Decoding(users[x[0]].code, len(x) * len(like), like, early_stop)) for x in groups.values()]

    def run(self, rounds: int, iterations: int) -> None:
        """The rough pass, and then at most these ``rounds``, with at most these ``iterations`` in each."""
        if self.early_stop and self.detections[0].known is None:
            self._rough_pass(iterations)
        moving = ~self._finished()
        for number in range(rounds):
            if not moving.any():
                break
            priors = self.priors() if number or self._finished().any() else None
            for detection in self.detections:
                detection.estimate(moving[detection.patch.users].any(0), priors)
            before = self._doubt()
            self._decode_and_cancel(self._beside(moving), iterations)
            if self.early_stop:
                # A block that has just passed is progress too, since it is learnt from in the next round.
                moving &= self._beside((self._doubt() - before).abs() > STALLED * before) & ~self._finished()

    def llr(self, user: int) -> Tensor:
        """The detectors' last extrinsic LLRs ``(B, coded bits)`` of a ``user``, as sent."""
        total = self.users[user].code.coded_bits
        parts = [
            pad(llr, (member.bits.start, total - member.bits.stop))
            for detection in self.detections
            for member, llr, served in zip(detection.patch.members, detection.llr, detection.served, strict=True)
            if member.user == user and served
        ]
        if not parts:  # No station serves this user.
            like = self.detections[0].llr[0]
            return like.new_zeros(len(like), total)
        return sum(parts[1:], parts[0])

    def soft(self, user: int) -> Tensor:
        """A ``user``'s circular buffers ``(B, soft_bits)``, with all its transmissions."""
        soft, earlier = self.users[user].code.to_buffers(self.llr(user)), self.earlier[user]
        return soft if earlier is None else soft + earlier

    def priors(self) -> Priors:
        """What the decoders and the other copies of a bit say of each coded bit. It is worked out on demand."""

        @cache
        def extrinsic(group: int) -> Tensor:
            members, decoding = self._groups[group]
            return decoding.extrinsic().unflatten(0, (len(members), -1))

        @cache
        def prior(user: int) -> Tensor:
            group = next(index for index, (members, _) in enumerate(self._groups) if user in members)
            total = extrinsic(group)[self._groups[group][0].index(user)] + self.soft(user)
            return self.users[user].code.from_buffers(total) - self.llr(user)

        return prior

    def results(self) -> tuple[list[Tensor], list[Tensor]]:
        """Each user's bits ``(B, size)`` and CRC status ``(B,)``."""
        bits, passed = zip(*(decoding.result() for _, decoding in self._groups), strict=True)
        return self._by_user(bits), self._by_user(passed)

    def final_estimates(self) -> list[Estimate]:
        """Each patch's estimate, from all that was decoded."""
        priors = self.priors()
        with warnings.catch_warnings():
            if self._finished().all():  # The CRCs prove the grants right, whatever the pilots alone suggest.
                warnings.simplefilter("ignore", EstimationWarning)
            return [detection.final_estimate(priors) for detection in self.detections]

    def release(self) -> None:
        """Free the estimators' tensors, at the price of a new start in `final_estimates`."""
        for detection in self.detections:
            detection.release()

    def _rough_pass(self, iterations: int) -> None:
        """Decode what a cheap estimate allows. Only the code blocks that pass are kept."""
        wanted = torch.zeros_like(self._finished())
        for detection in self.detections:
            users = detection.patch.users
            for user, chance in zip(users, detection.rough([self._needed(x) for x in users]), strict=True):
                wanted[user] |= chance
        self._decode_and_cancel(self._beside(wanted), iterations)
        self.release()
        for _, decoding in self._groups:
            decoding.restart()

    def _decode_and_cancel(self, wanted: Tensor, iterations: int) -> None:
        """At most these ``iterations`` on the ``wanted`` blocks ``(users, B)``, under one estimate of the channels."""
        moving = wanted
        for done in range(0, iterations, BETWEEN):
            if not moving.any():
                break
            if done:
                priors = self.priors()
                for detection in self.detections:
                    detection.cancel(moving[detection.patch.users].any(0), priors)
            before = self._doubt()
            self._decode(wanted, min(BETWEEN, iterations - done))
            if self.early_stop:
                moving = self._beside(self._doubt() < (1 - GAINING) * before) & wanted & ~self._finished()

    def _needed(self, user: int) -> Tensor:
        """The bits that each of a user's symbols has to carry, beside what earlier transmissions did."""
        code, earlier = self.users[user].code, self.earlier[user]
        # The mean of tanh²(LLR / 2) is a little above the information in each bit, so this errs toward trying.
        known = torch.zeros(()) if earlier is None else (earlier.detach() / 2).tanh().square().sum(-1)
        return (code.segments.size - known) * code.bits_per_symbol / code.coded_bits

    def _beside(self, chosen: Tensor) -> Tensor:
        """``(users, B)``: who shares a patch with one of the ``chosen`` users, or is one of them."""
        beside = torch.zeros_like(chosen)
        for detection in self.detections:
            beside[detection.patch.users] |= chosen[detection.patch.users].any(0)
        return beside

    def _decode(self, wanted: Tensor, iterations: int) -> None:
        for members, decoding in self._groups:
            if wanted[members].any():
                soft = torch.cat([self.soft(user) for user in members])
                decoding.iterate(soft, iterations, wanted[members].flatten(), PATIENCE if self.early_stop else None)

    def _finished(self) -> Tensor:
        return torch.stack(self._by_user([decoding.finished for _, decoding in self._groups]))

    def _doubt(self) -> Tensor:
        return torch.stack(self._by_user([decoding.doubt for _, decoding in self._groups]))

    def _by_user(self, values: Sequence[Tensor]) -> list[Tensor]:
        parts: dict[int, Tensor] = {}
        for (members, _), x in zip(self._groups, values, strict=True):
            parts |= dict(zip(members, x.chunk(len(members)), strict=True))
        return [parts[user] for user in range(len(self.users))]
