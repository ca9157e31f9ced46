"""The decoder as one half of a loop: it keeps its messages, and works only on the code blocks that still fail."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import ldpc
from .code import Code

CERTAIN = 20.0  # This is the LLR of a bit that is known, and the most that a detector's LLR counts.
KNOWN = 2.0**16  # This is the belief of a filler bit. No sum of messages outweighs it.
# A bit whose belief is below this was never heard. Without this test, silence would pass as a block of zeros.
UNHEARD = 1e-6
# Iterations go on while they lower some block's doubt by this share. Slower ones gain more from a better estimate.
PROGRESS = 0.02


class Decoding:
    """What is known so far of ``B`` transport blocks whose circular buffers are those of ``code``.

    LLRs are ``ln P(1) / P(0)``, laid out as the buffers, ``(B, soft_bits)``. With ``early_stop``, a code block is done
    once it passes both its CRC and the core's checks: the CRC alone, tried in every iteration, would pass a wrong block
    far more often than the standard allows for. Without it, all iterations run, and the LLRs are differentiable.
    """

    def __init__(self, code: Code, count: int, like: Tensor, early_stop: bool = True) -> None:
        self.segments, self.buffer, self.early_stop = code.segments, code.buffer, early_stop
        blocks = count * code.segments.blocks
        self._decisions = like.new_zeros(blocks, code.segments.length, dtype=torch.uint8)
        self._passed, self._heard = (like.new_zeros(blocks, dtype=torch.bool) for _ in range(2))
        self._doubt = like.new_ones(blocks)
        self.restart()

    def restart(self) -> None:
        """Forget all but the code blocks that have passed."""
        self._open = (~self._passed).nonzero()[:, 0]  # The messages and what they add up to are those of these blocks.
        self._messages: list[Tensor] = []
        self._extrinsic: Tensor | None = None
        self._doubt = torch.ones_like(self._doubt) * ~self._passed

    @property
    def finished(self) -> Tensor:
        """``(B,)``: whether nothing is left to decode."""
        return self._passed.view(-1, self.segments.blocks).all(-1)

    @property
    def doubt(self) -> Tensor:
        """``(B,)``: the share of the message's bits that the decoder expects to be wrong."""
        return self._doubt.view(-1, self.segments.blocks).mean(-1)

    def iterate(self, soft: Tensor, iterations: int, wanted: Tensor | None = None, patience: int | None = None) -> None:
        """Go on from the last messages with new LLRs, for at most these ``iterations``.

        Args:
            soft: all that was heard of the buffers.
            wanted: ``(B,)``. The other blocks are given up until the next `restart`.
            patience: after this many iterations, it goes on only while some block makes `PROGRESS`.
        """
        if wanted is not None:
            self._keep(wanted[self._open // self.segments.blocks])
        if not len(self._open):
            return
        heard = self._word(soft.reshape(-1, self.buffer)[self._open])
        if not self._messages:
            self._steps = ldpc.layers(self.segments.graph, self._rows(heard), heard.device)
            self._messages = [heard.new_zeros(()).expand(len(heard), *checks.shape) for checks in self._steps]
        belief = heard.clone() if self._extrinsic is None else heard + self._extrinsic
        self._extrinsic = None
        for iteration in range(1, iterations + 1):
            ldpc.sweep(belief, self._messages, self._steps)
            if not self.early_stop and iteration < iterations:
                continue
            before = self._doubt[self._open]
            failing = self._decide(belief.detach())
            moving = failing & (self._doubt[self._open] < (1 - PROGRESS) * before)
            if not failing.all():
                self._keep(failing)
                heard, belief = heard[failing], belief[failing]
            if not len(self._open) or (patience is not None and iteration >= patience and not moving.any()):
                break
        self._extrinsic = belief - heard

    def extrinsic(self) -> Tensor:
        """What the code says of each bit, beside the bit's own LLR. A code block that has passed is certain."""
        start = ldpc.PUNCTURED * self.segments.graph.lifting
        llr, place = self._doubt.new_zeros(len(self._passed), self.buffer), slice(start, start + self.buffer)
        if self._passed.any():
            words = ldpc.encode(self.segments.graph, self._decisions[self._passed])[:, place]
            llr[self._passed] = words.to(llr.dtype).mul_(4 * CERTAIN).sub_(2 * CERTAIN)
        if self._extrinsic is not None:
            llr[self._open] = -self._extrinsic[:, place]
        return llr.view(-1, self.segments.blocks * self.buffer)

    def result(self) -> tuple[Tensor, Tensor]:
        """The bits ``(B, size)``, and whether each transport block passes its CRC."""
        segments, decisions = self.segments, self._decisions.float()
        passed = (self._heard & segments.crc.passes(decisions)).view(-1, segments.blocks).all(-1)
        if segments.blocks > 1:
            decisions = decisions[:, : -segments.crc.length].reshape(len(passed), -1)
            passed &= segments.transport_crc.passes(decisions)
        return decisions[:, : segments.size].to(self._doubt.dtype), passed

    def _word(self, soft: Tensor) -> Tensor:
        """Buffers ``(blocks, buffer)`` as the beliefs of `ldpc.sweep`."""
        graph = self.segments.graph
        start = ldpc.PUNCTURED * graph.lifting
        word = pad(-soft, (start, graph.nodes + 1 - start - self.buffer))
        word[:, self.segments.length : graph.systematic * graph.lifting] = word[:, -1] = KNOWN
        return word

    def _rows(self, word: Tensor) -> tuple[int, ...]:
        """The rows of the base graph that count. One whose own parity bits were not heard would send nothing."""
        graph = self.segments.graph
        parity = word.detach()[:, graph.systematic * graph.lifting : -1]
        heard = parity.abs().amax(0).view(graph.rows, -1).amax(1).tolist()
        return tuple(row for row in range(graph.rows) if row < ldpc.CORE or heard[row])

    def _decide(self, belief: Tensor) -> Tensor:
        """Take the open blocks' decisions, and tell which of them stay open."""
        segments = self.segments
        message = belief[:, : segments.length]
        size, bits = message.abs(), message < 0
        self._decisions[self._open] = bits.to(torch.uint8)
        self._heard[self._open] = heard = size.amin(1) > UNHEARD
        passed = heard & segments.crc.passes(bits.float()) & self.early_stop
        if passed.any():
            passed &= ldpc.satisfies_core(segments.graph, (belief < 0).to(torch.uint8))
        self._passed[self._open] = passed
        self._doubt[self._open] = size.clamp_(max=CERTAIN).neg_().sigmoid_().mean(1) * ~passed
        return ~passed

    def _keep(self, kept: Tensor) -> None:
        """Drop the messages of the open blocks that are not ``kept``."""
        if kept.all():
            return
        index = kept.nonzero()[:, 0]
        self._open, self._messages = self._open[index], [x[index] for x in self._messages]
        self._extrinsic = None if self._extrinsic is None else self._extrinsic[index]


def decode(code: Code, soft: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """The bits ``(B, size)`` and the CRC status ``(B,)`` of the buffers ``soft`` ``(B, soft_bits)``."""
    decoding = Decoding(code, len(soft), soft)
    decoding.iterate(soft, iterations)
    return decoding.result()
