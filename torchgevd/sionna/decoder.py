"""Sionna's LDPC decoder as one half of a loop: it keeps its messages, and works only on the code blocks that fail."""

from typing import Any

import torch
from torch import Tensor

from ..linalg.parts import part_size

CERTAIN = 20.0  # Sionna's decoder clips its LLRs here.


def settings(like: Tensor) -> dict[str, str]:
    """The arguments that put one of Sionna's blocks on the device of ``like``, in its precision."""
    return {"device": str(like.device), "precision": "double" if like.real.dtype == torch.float64 else "single"}


class Placement:
    """Where the coded bits ``[slot, tx, coded bit]`` lie among the LLRs ``(T, K, S, F, bits)`` of a grid."""

    def __init__(self, transmitter: Any, device: torch.device) -> None:
        mask, self.bits = transmitter.resource_grid.pilot_pattern.mask, int(transmitter._num_bits_per_symbol)
        self.data = (mask == 0).flatten(0, 1).to(device)
        # A transmitter deals its symbols to its layers in turn (TS 38.211, 6.3.1.3).
        elements = self.data.flatten().nonzero().view(*mask.shape[:2], -1).mT
        self.index = (self.bits * elements[..., None] + torch.arange(self.bits, device=device)).flatten(1)

    def coded(self, llr: Tensor) -> Tensor:
        return llr.flatten(1)[:, self.index]

    def on_grid(self, llr: Tensor) -> Tensor:
        grid = llr.new_zeros(len(llr), self.data.numel() * self.bits)
        return grid.index_copy(1, self.index.flatten(), llr.flatten(1)).view(-1, *self.data.shape, self.bits)


class Code:
    """The transport blocks of one of Sionna's ``TBEncoder``, on the device and in the precision of ``like``."""

    def __init__(self, encoder: Any, like: Tensor) -> None:
        from sionna.phy.fec.ldpc import LDPCBPDecoder

        self.encoder, ldpc = encoder, encoder.ldpc_encoder
        # Rate matching skips the first two columns of the base graph and the filler bits (TS 38.212, 5.4.2).
        sent = torch.arange(ldpc.n) + 2 * ldpc.z
        sent = sent + (sent >= ldpc.k) * ldpc.k_filler
        # The checks after the first four rows each have a parity bit of their own, and do nothing if it is not sent.
        self.nodes = max(int(sent[-1]) + 1, ldpc.k_ldpc + 4 * ldpc.z)
        checks = ldpc.pcm[: self.nodes - ldpc.k_ldpc, : self.nodes]
        # It clips nothing, since the difference of two clipped LLRs would not be extrinsic.
        options = {"cn_update": "boxplus", "hard_out": False, "llr_max": None, "return_state": True}
        self.decoder = LDPCBPDecoder(checks, **options, **settings(like))

        order = encoder.output_perm_inv.cpu().argsort()[: encoder.n]
        self.sent, self.place = (x.to(like.device) for x in (sent, order // ldpc.n * self.nodes + sent[order % ldpc.n]))
        self.sign = 1 - 2 * encoder.scrambler(torch.zeros(1, encoder.num_tx, encoder.n)).to(like.real)
        self.fillers = self.sign.new_zeros(self.nodes)
        self.fillers[ldpc.k : ldpc.k_ldpc] = -CERTAIN
        self.block_crc = encoder.cb_crc_encoder or encoder.tb_crc_encoder


def _passes(crc: Any, bits: Tensor) -> Tensor:
    """Whether each row of ``bits`` ends in its checksum."""
    return (crc(bits[..., : -crc.crc_length]).to(bits) == bits).all(-1)


class Decoding:
    """What is known so far of the transport blocks of some ``slots``. LLRs are ``[slot, tx, coded bit]``, as sent."""

    def __init__(self, code: Code, slots: int, early_stop: bool) -> None:
        self.code, self.early_stop, encoder = code, early_stop, code.encoder
        self.shape = (slots, encoder.num_tx, -1)
        blocks, new = slots * encoder.num_tx * encoder.num_cbs, code.sign.new_zeros
        self.messages, self.extrinsic = new(blocks, code.decoder.num_edges), new(blocks, code.nodes)
        self.decisions, self.passed = new(blocks, encoder.ldpc_encoder.k), new(blocks, dtype=torch.bool)

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to decode."""
        return self.early_stop and bool(self.passed.all())

    def iterate(self, llr: Tensor, iterations: int) -> None:
        """Go on from the last messages, with new ``llr`` from the detector."""
        code = self.code
        heard = code.fillers.repeat(*llr.shape[:2], code.encoder.num_cbs)
        heard = heard.index_copy(-1, code.place, code.sign * llr.clamp(-CERTAIN, CERTAIN)).view(-1, code.nodes)
        active = (~(self.passed & self.early_stop)).nonzero()[:, 0]
        step = part_size(code.decoder.num_edges, llr.device)
        parts = [self._decode(heard[part], self.messages[part], iterations) for part in active.split(step)]
        extrinsic, messages = (torch.cat(part) for part in zip(*parts, strict=True))
        decisions = ((heard[active] + extrinsic)[:, : self.decisions.shape[1]] > 0).to(llr.dtype)
        self.messages = self.messages.index_copy(0, active, messages)
        self.extrinsic = self.extrinsic.index_copy(0, active, extrinsic)
        # Bits that have passed their CRC are kept, whatever later rounds make of them.
        self.decisions[active] = torch.where(self.passed[active, None], self.decisions[active], decisions)
        fresh = active[_passes(code.block_crc, decisions) & decisions.any(-1) & ~self.passed[active]]
        self.passed[fresh] = True
        if self.early_stop and len(fresh) and not self.finished:
            coded = code.encoder.ldpc_encoder(self.decisions[fresh]).to(llr)
            self.extrinsic[fresh[:, None], code.sent] = CERTAIN * (2 * coded - 1)

    def _decode(self, heard: Tensor, messages: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        # Sionna's state holds the channel's LLRs. It is kept here without them, so that new ones count at once.
        _, on_edges = self.code.decoder(heard, num_iter=0)
        posterior, state = self.code.decoder(heard, num_iter=iterations, msg_v2c=on_edges + messages)
        return posterior - heard, state - on_edges

    def prior(self) -> Tensor:
        """The decoder's extrinsic LLRs. Those of a code block that has passed its CRC are certain."""
        return self.code.sign * self.extrinsic.view(self.shape)[..., self.code.place]

    def result(self) -> tuple[Tensor, Tensor]:
        """The bits ``[slot, tx, tb_size]``, and whether each transport block passes its CRC."""
        encoder = self.code.encoder
        own = encoder.cb_crc_encoder.crc_length if encoder.cb_crc_encoder else 0
        blocks = self.decisions[:, : self.decisions.shape[1] - own].reshape(self.shape)
        return blocks[..., : encoder.k], _passes(encoder.tb_crc_encoder, blocks) & self.passed.view(self.shape).all(-1)
