"""The two families of sequences that the reference signals are made from, after 3GPP TS 38.211, clause 5.2."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import one_of, whole
from .numerology import BLOCK
from .tables import SHORT_SEQUENCES

WARM_UP = 1600  # The standard drops this many bits from the start of its pseudo-random sequence.
SEED_BITS = 31
GROUPS = 30  # The low-PAPR sequences come in this many groups.
TWO_SEQUENCES = 6 * BLOCK  # From this length on, a group has a second sequence.
# These are the four QPSK symbols that each value of a byte stands for.
_SIGNS = ((1 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8))) / math.sqrt(2)).astype(np.float32)
QPSK = _SIGNS.view(np.complex64).reshape(256, 4)


@lru_cache(maxsize=8)
def _gold_parts(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The fixed register's output, and the seeded one's for each value of each byte of its seed, as packed bits."""
    total = SEED_BITS + WARM_UP + length + 28
    fixed, seeded = np.zeros(total, dtype=np.uint8), np.zeros((32, total), dtype=np.uint8)
    fixed[0], seeded[:SEED_BITS, :SEED_BITS] = 1, np.eye(SEED_BITS)
    # A new bit depends on none of the 27 before it, so 28 can be made at once.
    for n in range(0, WARM_UP + length, 28):
        fixed[n + 31 : n + 59] = fixed[n : n + 28] ^ fixed[n + 3 : n + 31]
        seeded[:, n + 31 : n + 59] = np.bitwise_xor.reduce([seeded[:, n + i : n + i + 28] for i in range(4)])
    by_bit = np.packbits(seeded[:, WARM_UP : WARM_UP + length], axis=-1).reshape(4, 8, 1, -1)
    by_byte = np.zeros_like(by_bit[:, 0])
    for bit in range(8):
        by_byte = np.concatenate([by_byte, by_byte ^ by_bit[:, bit]], 1)
    return np.packbits(fixed[WARM_UP : WARM_UP + length]), by_byte


def _gold_bytes(seeds: np.ndarray, length: int) -> np.ndarray:
    """The sequence is linear in its seed over GF(2), so it is the sum of one stored row for each byte of the seed."""
    packed, by_byte = _gold_parts(length)
    for byte, rows in enumerate(by_byte):
        packed = packed ^ rows[seeds >> 8 * byte & 255]
    return packed


def gold_sequence(seeds: np.ndarray, length: int) -> np.ndarray:
    """The bits ``(..., length)`` of the pseudo-random sequence of clause 5.2.1, for ``seeds`` ``(...)`` modulo 2³¹."""
    return np.unpackbits(_gold_bytes(seeds, length), axis=-1, count=length)


def gold_words(seeds: np.ndarray, start: int) -> np.ndarray:
    """The 32 bits from ``start`` on as one number for each seed, with the first bit lowest. It suits many seeds."""
    one_byte = np.arange(256) << 8 * np.arange(4)[:, None]
    tables = np.packbits(gold_sequence(one_byte, start + 32)[..., start:], -1, "little").view("<u4")[..., 0]
    words = tables[0, 0]  # This is the fixed register's part, which cancels among the four tables.
    for byte, table in enumerate(tables):
        words = words ^ table[seeds >> 8 * byte & 255]
    return words


def gold_symbols(seeds: np.ndarray, length: int) -> np.ndarray:
    """The QPSK symbols ``(..., length)`` of those bits, in complex64."""
    return QPSK.take(_gold_bytes(seeds, 2 * int(length)), 0).reshape(*seeds.shape, -1)[..., :length]


def low_papr_sequence(u: int, v: int, length: int) -> Tensor:
    """The base sequence ``r̄_{u,v}`` ``(length,)`` of the SRS and of the DMRS with transform precoding, in complex64.

    From a length of 36 on it is a Zadoff-Chu sequence ``exp(-jπ q m (m + 1) / N)``, repeated after the largest prime
    ``N`` below the length. Multiply it by ``exp(jαn)`` for a cyclic shift.

    Args:
        u: the group, from 0 to 29.
        v: the sequence within the group: 0, or from a length of 72 on also 1.
        length: 6, 12, 18, 24, 30, or at least 36.

    Reference:
        3GPP TS 38.211, clause 5.2.2.

    Example:
        >>> (tg.nr.low_papr_sequence(0, 0, 6).angle() * 4 / torch.pi).round().int().tolist()
        [-3, -1, 3, 3, -1, -3]
    """
    (u, v), length = (whole(name, x, 0) for name, x in (("u", u), ("v", v))), whole("length", length, 1)
    if u >= GROUPS:
        raise ValueError(f"u is {u}; it needs a group from 0 to {GROUPS - 1}.")
    one_of(f"v, for a length of {length},", v, range(1 + (length >= TWO_SEQUENCES)))
    return torch.from_numpy(base_sequence(u, v, length).astype(np.complex64))


def base_sequence(u: int, v: int, length: int) -> np.ndarray:
    """`low_papr_sequence` in double precision."""
    n = np.arange(length)
    if length in SHORT_SEQUENCES:
        return np.exp(0.25j * np.pi * (2 * np.array(list(SHORT_SEQUENCES[length].split()[u]), dtype=int) - 3))
    if length == 30:
        return np.exp(-1j * np.pi * (u + 1) * (n + 1) * (n + 2) / 31)
    if length < 36:
        raise ValueError(f"A low-PAPR sequence has the length {length}; it needs 6, 12, 18, 24, 30, or at least 36.")
    prime = next(p for p in range(length - 1, 1, -1) if all(p % d for d in range(2, math.isqrt(p) + 1)))
    halves, m = 2 * prime * (u + 1) // 31, n % prime  # The standard's q̄ is rounded through the floor of 2q̄.
    root = (halves + 1) // 2 + v * (-1) ** halves
    return np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime)


def hopped_sequences(n_id: int, symbols: np.ndarray, length: int, hopping: str, group_seed: int) -> np.ndarray:
    """The base sequences ``(..., length)`` of ``symbols`` ``(...)``, which count from the start of the frame.

    The DMRS and the SRS hop between groups or sequences in the same way, but for the seed of the groups.
    """
    u, v, count = np.full_like(symbols, n_id), np.zeros_like(symbols), int(symbols.max()) + 1
    if one_of("hopping", hopping, ("neither", "group", "sequence")) == "group":
        u = u + np.packbits(gold_sequence(np.array(group_seed), 8 * count), bitorder="little")[symbols]
    elif hopping == "sequence" and length >= TWO_SEQUENCES:
        v = v + gold_sequence(np.array(n_id), count)[symbols]
    distinct, index = np.unique(2 * (u % GROUPS) + v, return_inverse=True)
    return np.stack([base_sequence(*divmod(int(x), 2), length) for x in distinct])[index.reshape(symbols.shape)]
