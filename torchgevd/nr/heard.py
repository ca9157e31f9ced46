"""On which resource blocks a user really sent the DMRS that its settings give.

A user's channel fades from block to block, and a grant ends at once. A hidden Markov model over the blocks tells the
two apart: each state is an amplitude of the channel, and one more is for a block that was not sent.

Reference:
    Rabiner, "A tutorial on hidden Markov models", 1989.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.basics import ratio, squared
from ..signals.numerology import BLOCK
from .schedule import Schedule

# The channel's amplitude over its rms is one of these, which lie closer in deep fades. The last bin has no end.
EDGES = 3 * np.linspace(0, 1, 21) ** 2
AMPLITUDES, RAYLEIGH = (EDGES[1:] + EDGES[:-1]) / 2, -np.diff(np.exp(-(EDGES**2)))
LEAST_STEP = 0.08  # The amplitude moves by at least this much a block on average, so that it can pass between states.
SURE = 8.0  # A block whose smooth part is this many times the rest was surely sent.
LEAK = 0.01  # A channel's slope leaks up to about this share of one port's power into the other port of its pair.
NEAR = 5  # The noise is averaged over this many blocks, since one has only a few pilots.
TAILS = 5  # The degrees of freedom of Student's law for an amplitude's error, since that noise is only an estimate.
NOT_SENT = 0.85  # A block is left out if it has this chance of not having been sent.


class _Powers(NamedTuple):
    """What ``B`` bursts show on each block, ``(B, blocks)``.

    Attributes:
        smooth: the power that is constant within the block, which is the user's plus the ``noise``.
        noise: the power of all else, averaged over the blocks nearby.
        sure: whether the first is far above the second, and above the block's own noise.
        antennas: how many antennas have independent noise.
    """

    smooth: np.ndarray
    noise: np.ndarray
    sure: np.ndarray
    antennas: float


def heard_pilots(received: Tensor, pilots: Tensor, schedule: Schedule) -> Tensor:
    """The schedule's ``pilots`` ``(T, K, 14, F)`` without the DMRS that ``received`` ``(T, N, 14, F)`` surely lacks.

    What is doubtful stays, so that a weak or faded user keeps its pilots.
    """
    pilots = pilots.clone()
    for user, length in zip(pilots.unbind(1), schedule.lengths, strict=False):
        slot, symbol = (x.reshape(-1, length) for x in user.any(-1).nonzero(as_tuple=True))  # A row for each burst.
        if len(slot):
            sent = user[slot, symbol]
            despread = (received[slot, :, symbol] * sent[:, :, None].conj()).sum(1)
            despread /= float(torch.view_as_real(despread).abs().max()) or 1.0
            used = (sent[:, 0] != 0).unflatten(-1, (-1, BLOCK))
            blocks = _allocations(_powers(despread, used), used.any(-1).numpy(), slot[:, 0].numpy())
            if not blocks.all():
                user[slot, symbol] = sent * torch.from_numpy(blocks).repeat_interleave(BLOCK, -1)[:, None]
    return pilots


def _powers(despread: Tensor, used: Tensor) -> _Powers:
    """From one user's bursts ``despread`` ``(B, N, F)``, whose pilots ``used`` ``(B, blocks, 12)`` marks.

    Sums over pairs of pilots take out the other ports. Within a block the user's channel is then the mean of those
    sums, and their spread shows all else.
    """
    values = despread.unflatten(-1, (-1, BLOCK))[..., used.any((0, 1))]
    pairs = values[..., 0::2] + values[..., 1::2]  # (B, N, blocks, n)
    # The burst's mean delay is taken out, so that a late user is as smooth as one on time.
    n, slope = pairs.shape[-1], (pairs[..., :-1].conj() * pairs[..., 1:]).sum((1, 2, 3))
    pairs = pairs * torch.exp(-1j * slope.angle()[:, None, None, None] * torch.arange(n))
    mean = pairs.mean(-1, keepdim=True)
    rest = (pairs - mean).transpose(0, 1).flatten(1)
    covariance = (rest @ rest.mH).to(torch.complex128)
    # Noise is independent between the antennas, and a loud interferer is not.
    antennas = max(float(ratio(covariance.trace().real.square(), squared(covariance).sum())), 1.0)
    smooth, spread, other = (
        squared(x).sum((1, 3)).double() for x in (mean, pairs - mean, values[..., 0::2] - values[..., 1::2])
    )
    near, blocks = (torch.nn.functional.avg_pool1d(x, NEAR, 1, NEAR // 2) for x in (spread, used.any(-1).double()))
    least = LEAK * other + torch.finfo().eps * smooth.max() + torch.finfo().tiny
    own, noise = spread / (n - 1) + least, near / blocks.clamp(min=1 / NEAR) / (n - 1) + least
    return _Powers((n * smooth).numpy(), noise.numpy(), (n * smooth > SURE * own.maximum(noise)).numpy(), antennas)


def _allocations(powers: _Powers, given: np.ndarray, slot: np.ndarray) -> np.ndarray:
    """The blocks ``(B, blocks)`` to keep of those ``given``. The bursts of one ``slot`` and hop share them."""
    smooth, noise, sure, antennas = powers
    # Chance may make one block look sure, but hardly two side by side. With no such pair the user is too weak to tell.
    in_a_row, in_two_bursts = sure[:, 1:] & sure[:, :-1], sure[1:] & sure[:-1]
    strong = np.r_[smooth[:, 1:][in_a_row], smooth[1:][in_two_bursts]]
    if sure[given].all() or not len(strong):
        return np.ones_like(given)
    level = np.median(strong)
    amplitude, noise = np.sqrt(smooth / level)[..., None], (noise / level)[..., None]
    steps = abs(np.diff(amplitude[..., 0]))[in_a_row]
    step = max(steps.mean() if len(steps) else 0.0, LEAST_STEP)

    # The measured amplitude scatters about that of each state, by the noise and by the state's width.
    expected = np.sqrt(np.append(AMPLITUDES, 0) ** 2 + noise)
    variance = noise / (2 * antennas) + np.append(np.diff(EDGES), 0) ** 2 / 12
    misfit = np.log1p((amplitude - expected) ** 2 / variance / TAILS)
    likelihood = -((TAILS + 1) * misfit + np.log(variance)) / 2 * given[..., None]

    # A grant may have fewer bursts than were given. Those that it has share their blocks, and nearly their fades.
    is_sent = ((_chance_not_sent(likelihood, step) < NOT_SENT) & given).any(-1)
    hop = np.unique(np.c_[slot, given], axis=0, return_inverse=True)[1].flatten()
    pooled = np.zeros((hop.max() + 1, *likelihood.shape[1:]))
    np.add.at(pooled, hop[is_sent], likelihood[is_sent])
    return (_chance_not_sent(pooled, step) < NOT_SENT)[hop] & is_sent[:, None]


def _chance_not_sent(likelihood: np.ndarray, step: float) -> np.ndarray:
    """For each block ``(B, blocks)``, from the log-``likelihood`` ``(B, blocks, states)`` of each state.

    The amplitude moves by about ``step`` from block to block. With even odds the whole band was sent, or else a
    grant with about one edge.
    """
    moves = np.diff(EDGES) * np.exp(-abs(AMPLITUDES - AMPLITUDES[:, None]) / step)
    moves /= moves.sum(-1, keepdims=True)
    edge = 1 / (likelihood.shape[1] + 1)
    with_edges = np.block([[(1 - edge) * moves, np.full((len(moves), 1), edge)], [edge * RAYLEIGH, 1 - edge]])
    # No state is ruled out, so that the products below stay above zero.
    emission = np.exp(likelihood - likelihood.max(-1, keepdims=True)).clip(np.finfo(np.float32).tiny)
    _, whole = _forward(RAYLEIGH, moves, emission[..., :-1])
    before, in_part = _forward(np.append(RAYLEIGH, 1) / 2, with_edges, emission)
    after, _ = _forward(np.ones(len(with_edges)), with_edges.T, emission[:, ::-1])
    posterior = before * emission * after[:, ::-1]
    return posterior[..., -1] / posterior.sum(-1) * np.exp(in_part - np.logaddexp(whole, in_part))[:, None]


def _forward(first: np.ndarray, moves: np.ndarray, emission: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's chance at each block given the blocks before, ``(B, blocks, states)``, and the log-evidence."""
    chances, totals, state = np.empty_like(emission), np.empty(emission.shape[:2]), first
    for block in range(emission.shape[1]):
        chances[:, block] = state
        state = state * emission[:, block]
        totals[:, block] = state.sum(-1)
        state = state @ moves / totals[:, block, None]
    return chances, np.log(totals).sum(-1)
