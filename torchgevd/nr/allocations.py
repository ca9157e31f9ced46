"""Which ports and resource blocks a cell uses, once its scrambling is known."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ..linalg.basics import reciprocal, squared
from ..signals.numerology import BLOCK
from .despreading import LAGS, delay_windows, lag_products
from .identities import by_group

# A port is tried with each of these coherences between its neighbouring elements, and the likeliest is kept.
COHERENCES = np.linspace(0.1, 0.9, 9)
FADE = 1 / 4  # A channel may fade to this share of its power.


def port_products(signal: Tensor, sequence: Tensor, groups: int, bursts: list[list[int]]) -> Tensor:
    """Each port's lag products ``(ports, T, bursts, blocks, each block's, LAGS)``. The first have its power as mean.

    ``signal`` is ``(T, S, F, N)``, and the cell's ``sequence`` is ``(T, S, F / groups)``. A burst lists one or two
    places along ``S``. Ports that a burst is too short for get zeros.
    """
    despread = by_group(signal.mT, groups) * sequence[:, :, None, None].conj()
    first, second = despread[..., 0::2], despread[..., 1::2]
    ports = torch.stack([first + second, first - second], -2) / 2  # (T, S, N, groups, 2, pairs)
    # A channel's slope between the two elements of a pair leaks into the other port, so it is taken out there.
    apart = (2 if groups == 2 else 1) / (2 * groups)
    ports = (ports + apart / 2 * torch.gradient(ports, dim=-1)[0].flip(-2)).flatten(-3, -2)
    covers = max(map(len, bursts))
    products = ports.new_zeros(covers, 2 * groups, len(ports), len(bursts), ports.shape[-1], LAGS)
    for b, burst in enumerate(bursts):
        for cover in range(len(burst)):
            channel = (ports[:, burst[0]] + (-1) ** cover * ports[:, burst[-1]]) / 2
            channel = channel.permute(2, 0, 3, 1).contiguous()
            products[cover, :, :, b] = torch.stack([lag_products(channel, 1 + lag) for lag in range(LAGS)], -1)
    return products.flatten(0, 1).unflatten(-2, (signal.shape[-2] // BLOCK, -1))


def blocks_in_use(products: Tensor, false_alarm: float) -> np.ndarray:
    """Where each port is sent, as a mask ``(ports, T, bursts, blocks)``, from its `port_products`.

    A block's statistic is the sum of its products over their norm, in the port's best window of delays. It has zero
    mean and unit variance where the port is idle, and does not follow the fading where it is sent. The likeliest mask
    is taken, with a prior that charges ``log blocks`` for each edge of an allocation.

    What is wrongly left out costs an estimator far more than what is wrongly taken in. So a port that is not
    significant is left out only if it is surely weaker than the best port's fades, and so is a gap in an allocation.
    """
    windows = delay_windows(products)
    best = (products.sum((1, 2, 3, 4)) @ windows).real.argmax(-1)
    products = torch.einsum("ptbrel,lp->ptbre", products, windows[:, best])
    statistic = (products.sum(-1).real * reciprocal(squared(products).sum(-1) / 2).sqrt()).cpu().numpy()
    coherence, terms = COHERENCES[:, None, None, None, None], (products != 0).sum(-1).cpu().numpy()
    mean, variance = coherence * np.sqrt(2 * terms), 1 - coherence**2
    # The log-likelihood ratio of each block: a normal law of this mean and variance, against the standard one.
    gain = (statistic**2 - (statistic - mean) ** 2 / variance - np.log(variance)) / 2 * (terms > 0)
    runs, mask = likeliest_runs(gain, math.log(gain.shape[-1]))
    # A mask that may differ from burst to burst has a prior of 1/2 for each, against one that is on everywhere.
    in_part, everywhere = (runs - math.log(2)).sum((-2, -1)), gain.sum((-3, -2, -1))
    mask[everywhere >= in_part] = True
    evidence = np.maximum(in_part, everywhere)
    mask, evidence = mask[evidence.argmax(0), np.arange(len(products))], evidence.max(0)
    values, significant = products.cpu().numpy(), evidence > math.log(windows.shape[1] / false_alarm)
    ports = np.broadcast_to(np.arange(len(values))[:, None, None, None], mask.shape)
    power, most = _power(values, ports)
    mask[~significant] = (most >= FADE * power.max())[~significant, None, None, None]
    for sent, port in zip(mask, values, strict=True):
        gaps = scipy.ndimage.label(~sent, np.pad([[[1, 1, 1]]], [(1, 1), (1, 1), (0, 0)]))[0]
        power, most = _power(port, gaps)
        sent |= sent.any() & (most >= FADE * power[0])[gaps]
    return mask & terms.any(-1, keepdims=True)


def _power(products: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the ``products`` of the blocks with each label, and that mean plus two standard errors."""
    parts = (products != 0, products.real, abs(products) ** 2)
    size, total, energy = (np.bincount(labels.flatten(), x.sum(-1).flatten()) for x in parts)
    return total / size.clip(1), (total + 2 * np.sqrt(energy / 2)) / size.clip(1)


def likeliest_runs(gain: np.ndarray, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """The mask along the last axis with the largest sum of ``gain`` less ``edge`` for each change, by Viterbi."""
    off, lead = np.zeros(gain.shape[:-1]), gain.copy()  # `lead` is how far the best path that is on beats that one.
    for block in range(1, gain.shape[-1]):
        off += np.maximum(lead[..., block - 1] - edge, 0)
        lead[..., block] += lead[..., block - 1].clip(-edge, edge)
    mask = lead > 0
    for block in range(gain.shape[-1] - 2, -1, -1):
        mask[..., block] = lead[..., block] > np.where(mask[..., block + 1], -edge, edge)
    return off + np.maximum(lead[..., -1], 0), mask
