"""The paper in plain NumPy: BLAS for the moments, and one LAPACK solve for each user and block.

It shares no code with the package. The tests compare results with it, and the benchmark compares times.
All arrays are of one base station, with the shapes of `Blocks`.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


def signals(blocks, at=()):
    """One batch item of `Blocks` as NumPy arrays."""
    pilot, data, index, power = (
        None if x is None else x[at].detach().numpy()
        for x in (blocks.pilot, blocks.data, blocks.pilot_index, blocks.power)
    )
    return SimpleNamespace(pilot=pilot, data=data, index=index, power=power, codebook=blocks.codebook.numpy())


def slots(s):
    """Each user's despread pilot, (T, K, N)."""
    z = s.codebook.conj()[s.index] @ s.pilot.transpose(0, 2, 1) / np.sqrt(len(s.codebook))
    return z * (s.index >= 0)[..., None]


def moments(s, loading=0.0):
    """R_pilot (K, N, N), R_all (N, N) and the share of blocks in which each user sends."""
    z, count = slots(s), (s.index >= 0).sum(0)
    pilot = np.stack([z[:, k].T @ z[:, k].conj() / count[k] for k in range(len(count))])
    total, samples = 0, 0
    for part in (s.pilot, s.data):
        if part is not None:
            y = part.transpose(1, 0, 2).reshape(part.shape[1], -1).astype(complex)
            total, samples = total + y @ y.conj().T, samples + y.shape[1]
    shrink = 1 - loading * (1 - np.eye(len(total)))
    return pilot * shrink, total / samples * shrink, count / len(z)


def low_rank_difference(a, b, rank):
    sigma, x = scipy.linalg.eigh(a, b)
    q = b @ x
    keep = (np.arange(len(a))[::-1] < rank) & (sigma > 1)
    return (q * (sigma - 1) * keep) @ q.conj().T


def covariances(s, pilot, total, share, rank=None):
    """Each user's R, by subtraction or, with a rank, by the GEVD."""
    ranks = np.broadcast_to(rank, len(pilot))
    excess = [
        a - total if rank is None else low_rank_difference(a, total, r) for a, r in zip(pilot, ranks, strict=True)
    ]
    return np.stack(excess) / ((len(s.codebook) - share) * s.power)[:, None, None]


def least_squares(s):
    return slots(s) / np.sqrt(len(s.codebook) * s.power)[:, None]


def mmse(s, channel, pilot):
    z, gain = slots(s), np.sqrt(len(s.codebook) * s.power)
    return np.stack([gain[k] * (channel[k] @ np.linalg.solve(pilot[k], z[:, k].T)).T for k in range(len(gain))], 1)


def _for_each_slot(s, channel, matrix):
    z, gain = slots(s), np.sqrt(len(s.codebook) * s.power)
    estimate = np.zeros_like(z)
    for t, k in zip(*np.nonzero(s.index >= 0), strict=True):
        estimate[t, k] = gain[k] * (channel[k] @ np.linalg.solve(matrix(k, s.index[t] == s.index[t, k]), z[t, k]))
    return estimate


def improved(s, channel, background):
    own = len(s.codebook) * s.power[:, None, None] * channel
    return _for_each_slot(s, channel, lambda k, shared: background + own[shared].sum(0))


def printed(s, channel, pilot):
    def matrix(k, shared):
        weights = (shared * len(s.codebook) - 1) * s.power * (np.arange(len(shared)) != k)
        return pilot[k] + np.tensordot(weights, channel, 1)

    return _for_each_slot(s, channel, matrix)


def data_aided(s, channel, background, rounds=2):
    """The data-aided filter of docs/method.md for QPSK and users who always send, a block at a time."""
    pilots, samples, users = len(s.codebook), s.data.shape[-1], range(len(channel))
    power = s.power[:, None, None] * channel
    error = np.stack([r @ np.linalg.solve(pilots * r + background, background) for r in power])
    nodes = np.array([0, 0.04, 0.2, 0.5]) * samples
    precision = [
        [np.linalg.inv(error[k] + (background + power.sum(0) - power[k]) / t) for t in nodes[1:]] for k in users
    ]
    gains = [[0 * background, *(error[k] @ x for x in precision[k])] for k in users]
    unexplained = background + error.sum(0)

    estimate = improved(s, channel, background) * np.sqrt(s.power)[:, None]
    for t, first in enumerate(estimate):
        y = np.hstack([s.data[t], s.pilot[t]]).astype(complex)
        sample, data = y @ y.conj().T / y.shape[1], y[:, :samples]
        mixed = 0.35 * sample + 0.65 * (first.T @ first.conj() + unexplained)
        combiner = np.linalg.solve(mixed, first.T).T
        overlap = np.abs(first.conj() @ combiner.T)
        purity = np.maximum(2 - (overlap**2 / np.outer(overlap.diagonal(), overlap.diagonal())).sum(1), 0) ** 2

        def fitted(k, seen, current):
            probe = precision[k][1] @ current
            return np.vdot(probe, seen) / np.vdot(probe, current)

        seen = combiner @ sample.T
        linear = np.stack([first[k] + gains[k][2] @ (seen[k] / fitted(k, seen[k], first[k]) - first[k]) for k in users])
        current = linear.copy()
        for _ in range(rounds):
            for k, r in enumerate(np.linalg.solve(mixed, current.T).conj().T @ data):
                r = r * np.sqrt(1.5 / np.mean(np.abs(r) ** 2))
                x = (np.tanh(np.sqrt(8) * r.real) + 1j * np.tanh(np.sqrt(8) * r.imag)) / np.sqrt(2)
                w = x - 2 * np.mean(1 - np.abs(x) ** 2) * r
                seen = data @ w.conj() / samples
                a = fitted(k, seen, linear[k])
                agreement = min(np.mean(r * w.conj()).real ** 2 / 1.5, abs(a) ** 2) / np.mean(np.abs(w) ** 2)
                worth = 0.5 * purity[k] * (samples * agreement - 3)
                weights = [np.interp(worth, nodes, unit) for unit in np.eye(len(nodes))]
                change = seen / a - linear[k]
                current[k] = linear[k] + sum(c * (g @ change) for c, g in zip(weights, gains[k], strict=True) if c)
        estimate[t] = current
    return estimate / np.sqrt(s.power)[:, None]
