"""The frequency offset that is left in a layer's equalised symbols.

The estimator finds offsets without knowing the constellation. That fails at a low SNR, and with transform precoding.
"""

import math

import torch
from torch import Tensor

from ...core.constellations import Constellation

SAMPLES = 48  # So many QAM symbols of each OFDM symbol are looked at. More would matter only far below 0 dB.
PHASES = 4  # For each level of an axis, so many phases are tried in a quarter turn, after which a QAM repeats.
ALIKE = 0.99  # An offset that leaves this correlation of the pilots' phases is one that they cannot show.
LEAST_ODDS = 5.0  # An offset needs these log-odds against none, which is about the logarithm of their number.


@torch.no_grad()
def hidden_phases(bits: int, matched: Tensor, precision: Tensor, data: Tensor, pilots: Tensor) -> Tensor:
    """The phases ``ω (s - s₀)`` ``(..., S)`` of the most likely offset within ±45° a symbol that the pilots allow.

    It maximises ``Σₛ ln p(matchedₛ exp(-iω (s - s₀)))``, with the QAM's own likelihood ``p``.

    Args:
        bits: in a QAM symbol.
        matched, precision: the QAM symbols' likelihood ``(..., S, F)``.
        data: boolean ``(S, F)``, the elements that hold them.
        pilots: the OFDM symbols of the layer's pilots, from ``s₀`` on.
    """
    columns, count = data.any(0).nonzero()[:, 0], PHASES * 2 ** (bits // 2)
    if not len(columns):  # A hop of one symbol holds only pilots.
        return precision.new_zeros(precision.shape[:-1])
    columns, step = columns[:: math.ceil(len(columns) / SAMPLES)], math.pi / 2 / count
    matched, precision = (x[..., columns] * data[:, columns] for x in (matched, precision))
    turns = torch.exp(-1j * step * torch.arange(count, device=data.device)).to(matched.dtype).view(-1, PHASES)
    matched, precision = matched[..., None, :], precision[..., None, :]
    evidence = torch.cat([Constellation(bits).evidence(matched * x[:, None], precision).sum(-1) for x in turns], -1)

    symbols = torch.arange(len(data), device=data.device)
    lags, half = symbols - pilots[0], count // 2 * len(data)
    offsets = torch.arange(-half, half + 1, device=data.device) * step / len(data)
    scores = evidence[..., symbols[:, None], (offsets * lags[:, None] / step).round().long() % count].sum(-2)
    bursts = pilots[~torch.isin(pilots - 1, pilots)]  # The second symbol of a burst rules no offset out.
    possible = (offsets * lags[bursts, None]).cos().mean(0) >= ALIKE
    best, index = scores.masked_fill(~possible, -math.inf).max(-1)
    return (offsets[index] * (best > scores[..., half] + LEAST_ODDS))[..., None] * lags
