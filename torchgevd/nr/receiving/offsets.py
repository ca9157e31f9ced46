"""The frequency offset of a layer with transform precoding, whose QAM the estimator cannot see on the grid."""

import math

import torch
from torch import Tensor

from ...core.constellations import Constellation

SAMPLES = 48  # So many QAM symbols of each OFDM symbol are looked at. More would matter only far below 0 dB.
PHASES = 8  # For each level of an axis, so many phases are tried in a quarter turn, after which a QAM repeats.
ALIKE = 0.99  # An offset that leaves this correlation of the pilots' phases is one that they cannot show.
LEAST_ODDS = 8.0  # An offset needs these log-odds against none, which is well above the logarithm of their number.


@torch.no_grad()
def hidden_offset(bits: int, matched: Tensor, precision: Tensor, lags: Tensor, pilot_lags: Tensor) -> Tensor:
    """The most likely turn ``ω`` ``(...)`` from symbol to symbol, within ±45°, among those that the pilots allow.

    It maximises ``Σₛ ln p(matchedₛ exp(-iω lagₛ))``, with the QAM's own likelihood ``p``.

    Args:
        bits: in a QAM symbol.
        matched, precision: the QAM symbols' likelihood, ``(..., OFDM symbols, n)`` and ``(..., OFDM symbols, 1)``.
        lags, pilot_lags: the time of those OFDM symbols, and of the pilots', after the first pilot's.
    """
    count, device = PHASES * 2 ** (bits // 2), matched.device
    step, matched = math.pi / 2 / count, matched[..., :SAMPLES]
    constellation = Constellation(bits)
    evidence = [
        constellation.evidence(matched * complex(math.cos(x * step), -math.sin(x * step)), precision).sum(-1)
        for x in range(count)
    ]
    longest = int(lags.abs().max())
    half = count // 2 * longest
    offsets = torch.arange(-half, half + 1, device=device) * step / longest
    phases = (offsets * lags[:, None] / step).round().long() % count
    scores = torch.stack(evidence, -1)[..., torch.arange(len(lags), device=device)[:, None], phases].sum(-2)
    # The two symbols of a double burst tell an offset too roughly to rule one out.
    bursts = pilot_lags[~torch.isin(pilot_lags - 1, pilot_lags)]
    possible = (offsets * bursts[:, None]).cos().mean(0) >= ALIKE
    best, index = scores.masked_fill(~possible, -math.inf).max(-1)
    return offsets[index] * (best > scores[..., half] + LEAST_ODDS)
