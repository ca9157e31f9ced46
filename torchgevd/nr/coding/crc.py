"""The cyclic redundancy checks of TS 38.212, clause 5.1, as products of matrices over GF(2)."""

from typing import NamedTuple

import torch
from torch import Tensor

from .constants import remembered

CHUNK = 8448  # A longer message is taken in chunks of this many bits. Any code block is one chunk.


class Crc(NamedTuple):
    """A check of ``length`` bits, whose generator ``g`` has the coefficients of the bits of ``polynomial``."""

    length: int
    polynomial: int

    def checksum(self, bits: Tensor) -> Tensor:
        """``a(D) D^length mod g(D)`` ``(..., length)``, for float32 ``bits`` ``(..., n)``, the highest power first."""
        powers, first = _powers(self, bits.device), (bits.shape[-1] - 1) % CHUNK + 1
        with torch.autocast(bits.device.type, enabled=False):  # Half precision cannot count the ones.
            remainder = bits[..., :first] @ powers[CHUNK - first : CHUNK] % 2
            for start in range(first, bits.shape[-1], CHUNK):  # This is Horner's rule, in steps of D^CHUNK.
                shifted = remainder @ powers[: self.length]
                remainder = (shifted + bits[..., start : start + CHUNK] @ powers[:CHUNK]) % 2
        return remainder

    def attach(self, bits: Tensor) -> Tensor:
        """``bits`` with their checksum after them."""
        return torch.cat([bits, self.checksum(bits)], -1)

    def passes(self, bits: Tensor) -> Tensor:
        """Whether each row of ``bits`` ends in its checksum."""
        return ~self.checksum(bits).any(-1)


CRC24A, CRC24B, CRC16 = Crc(24, 0x1864CFB), Crc(24, 0x1800063), Crc(16, 0x11021)


@remembered
def _powers(crc: Crc, device: torch.device) -> Tensor:
    """``Dⁱ mod g(D)`` ``(CHUNK + length, length)``, from the highest ``i`` down to 0."""
    remainders = [1]
    for _ in range(CHUNK + crc.length - 1):
        doubled = remainders[-1] << 1
        remainders.append(doubled ^ crc.polynomial if doubled >> crc.length else doubled)
    bits = torch.tensor(remainders[::-1])[:, None] >> torch.arange(crc.length).flip(0) & 1
    return bits.to(device, torch.float32)
