"""From a transport block to the bits of one transmission, and from their LLRs back to the circular buffers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...signals.sequences import gold_sequence
from . import ldpc
from .constants import remembered
from .sizes import Segments

# TS 38.212, table 5.4.2.1-2: for each base graph, the column of a whole buffer at which each redundancy version starts.
STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


class Code(NamedTuple):
    """One transmission of a transport block. Its LLRs are ``ln P(1) / P(0)``.

    Attributes:
        segments: the code blocks.
        coded_bits: ``G``, the bits that are sent.
        bits_per_symbol, layers: ``Q_m`` and ``N_L``.
        seed: ``c_init`` of the scrambling (TS 38.211, 6.3.1.1).
        rv: the redundancy version.
        buffer_size: ``TBS_LBRM``, if the circular buffers are limited.
    """

    segments: Segments
    coded_bits: int
    bits_per_symbol: int
    layers: int
    seed: int
    rv: int = 0
    buffer_size: int | None = None

    @property
    def buffer(self) -> int:
        """``N_cb``: the length of each code block's circular buffer."""
        graph = self.segments.graph
        full = graph.nodes - ldpc.PUNCTURED * graph.lifting
        return full if self.buffer_size is None else min(full, 3 * self.buffer_size // (2 * self.segments.blocks))

    @property
    def soft_bits(self) -> int:
        """The length of all circular buffers together."""
        return self.segments.blocks * self.buffer

    def encode(self, bits: Tensor) -> Tensor:
        """The bits ``(B, G)`` that are sent, as uint8, for transport blocks ``(B, size)``."""
        segments = self.segments
        blocks = segments.transport_crc.attach(bits.float()).reshape(len(bits) * segments.blocks, -1)
        words = ldpc.encode(segments.graph, segments.crc.attach(blocks) if segments.blocks > 1 else blocks)
        start = ldpc.PUNCTURED * segments.graph.lifting
        buffers = words[:, start : start + self.buffer].reshape(len(bits), -1)
        places, signs = _rate_matching(self, bits.device)
        return buffers.index_select(1, places) ^ (signs < 0)

    def to_buffers(self, llr: Tensor) -> Tensor:
        """The LLRs ``(B, G)`` of what was sent, descrambled and summed into the buffers ``(B, soft_bits)``."""
        places, signs = _rate_matching(self, llr.device)
        return llr.new_zeros(len(llr), self.soft_bits).index_add(1, places, signs * llr)

    def from_buffers(self, soft: Tensor) -> Tensor:
        """The LLRs ``(B, G)`` that buffers ``(B, soft_bits)`` hold of the bits that were sent."""
        places, signs = _rate_matching(self, soft.device)
        return signs * soft.index_select(1, places)


@remembered
def _rate_matching(code: Code, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each sent bit's place in the buffers (TS 38.212, 5.4.2), and the sign that the scrambling gives to its LLR."""
    (_, blocks, graph), unit = code.segments, code.layers * code.bits_per_symbol
    z, skipped = graph.lifting, ldpc.PUNCTURED * graph.lifting
    start = STARTS[graph.base][code.rv] * code.buffer // (graph.nodes - skipped) * z
    circle = np.roll(np.arange(code.buffer), -start)
    is_filler = (circle + skipped >= code.segments.length) & (circle + skipped < graph.systematic * z)
    circle = circle[~is_filler]
    units, longer = divmod(code.coded_bits // unit, blocks)
    lengths = [unit * (units + (block >= blocks - longer)) for block in range(blocks)]
    interleaved = {n: np.resize(circle, n).reshape(code.bits_per_symbol, -1).T.flatten() for n in set(lengths)}
    places = np.concatenate([block * code.buffer + interleaved[n] for block, n in enumerate(lengths)])
    signs = 1 - 2 * gold_sequence(np.array(code.seed), code.coded_bits).astype(np.float32)
    return torch.from_numpy(places).to(device), torch.from_numpy(signs).to(device)
