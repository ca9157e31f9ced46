"""A test of the carrier frequency that a grid was demodulated with."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from ..core.notices import SURPRISE
from ..linalg.basics import squared
from ..signals.numerology import BLOCK, symbol_time

TOLERANCE = 0.01  # The users' own offsets and Doppler shifts may hide this share of the spacing from the prefixes.


def unexplained_turn(received: Tensor, pilots: Tensor, spacing: float, offset_error: float) -> float | None:
    """The frequency, in Hz, by which slots ``(T, N, 14, F)`` turn from symbol to symbol.

    It is 0 if the slots show that there is no such turn, and ``None`` if they show too little to tell.

    A true offset shows in the prefixes too, and was taken out with a standard error of ``offset_error``. A wrong
    carrier turns each symbol as a whole, so it does not. It shows between the bursts of the ``pilots``
    ``(T, K, 14, F)``, and in the fourth power of QAM data, which is the same for all four quadrants.
    """
    received = received / (float(received.abs().max()) or 1.0)
    with_pilots = pilots.any((0, 1, 3)).nonzero().flatten().tolist()
    bursts = [symbol for symbol in with_pilots if symbol - 1 not in with_pilots]
    tests = []  # Each has terms whose common phase is the turn over some symbols, and the number of those symbols.
    for first, second in pairwise(bursts):
        heard, sent = (torch.linalg.vecdot(x[:, :, first], x[:, :, second], dim=1) for x in (received, pilots))
        tests.append(((heard * sent.conj()).unflatten(-1, (-1, BLOCK // 2)).sum(-1), second - first))
    fourth = (received.sgn().square().square() * ~pilots.any(1, keepdim=True)).unflatten(-1, (-1, BLOCK)).sum(-1)
    tests.append((torch.linalg.vecdot(fourth[:, :, :-1], fourth[:, :, 1:], dim=1), 4))
    passed = set()
    for terms, symbols in tests:
        total, radians = terms.sum(), 2 * math.pi * symbols * symbol_time(spacing)
        if squared(total) > SURPRISE / 2 * squared(terms).sum():
            error = float((terms * total.sgn().conj()).imag.norm() / total.abs()) / radians
            turn = float(total.angle()) / radians
            if abs(turn) > TOLERANCE * spacing + math.sqrt(SURPRISE) * math.hypot(error, offset_error):
                return turn
            passed.add(symbols)
    # A turn of whole cycles between two bursts is not seen, so bursts that lie far apart prove little.
    return 0.0 if passed and min(passed) <= 4 else None
