"""The paper in plain NumPy: BLAS for the moments, and one LAPACK solve for each user and block.

It shares no code with the package. The tests compare results with it, and the benchmark compares times.
All arrays are of one base station, with the shapes of `Blocks`.
"""

import itertools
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


def enumerated(s, channel, background, points):
    """The exact posterior mean (T, N) of a lone user's channel, summed over every sequence of data symbols.

    Given the sequence x, the samples are y = h x + CN(0, B). With m = Σ conj(x) y and n = Σ |x|², the channel's mean
    is W m for W = (R⁻¹ + n B⁻¹)⁻¹ B⁻¹, and the sequence's likelihood is exp(mᴴ B⁻¹ W m) for points of equal power.
    """
    sequences = np.array(list(itertools.product(points, repeat=s.data.shape[-1])))
    length = len(s.codebook) + s.data.shape[-1]
    gain = channel @ np.linalg.inv(length * channel + background)
    means = []
    for pilot, data, index in zip(s.pilot, s.data, s.index, strict=True):
        sums = pilot @ s.codebook[index[0]].conj() + sequences.conj() @ data.T
        score = (sums.conj() * (sums @ np.linalg.solve(background, gain).T)).sum(1).real
        chance = np.exp(score - score.max())
        means.append(gain @ (chance @ sums) / chance.sum())
    return np.array(means)


def cellular_rates(covariance, index, power, pilots, realisations, generator):
    """The cellular book's sum rates a cell, up and down, before the pilots' overhead, by plain loops.

    `covariance` is (L, M, N, N), each cell has M/L users in a row, and `index` (M,) holds their fixed pilots.
    """
    stations, everyone, antennas = covariance.shape[:3]
    eye, users = np.eye(antennas), everyone // stations
    up, mean, received = (
        {name: np.zeros(everyone, kind) for name in ("M-MMSE", "S-MMSE", "RZF", "MR")} for kind in "dDd"
    )

    def normal(*shape):
        return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)

    for station, matrices in enumerate(power * covariance):
        own = np.arange(everyone) // users == station
        roots = np.stack([u * np.sqrt(np.maximum(s, 0)) for s, u in map(np.linalg.eigh, matrices)])
        slots = np.stack([np.linalg.inv(pilots * matrices[index == b].sum(0) + eye) for b in range(pilots)])
        gains = np.sqrt(pilots) * matrices @ slots[index]
        errors = matrices - np.sqrt(pilots) * gains @ matrices
        rest, single = errors.sum(0) + eye, errors[own].sum(0) + matrices[~own].sum(0) + eye
        for _ in range(realisations):
            h = (roots @ normal(everyone, antennas, 1))[..., 0]
            z = np.sqrt(pilots) * (index == np.arange(pilots)[:, None]) @ h + normal(pilots, antennas)
            g = (gains @ z[index, :, None])[..., 0].T
            mine = g[:, own]
            combiners = {
                "M-MMSE": np.linalg.solve(g @ g.conj().T + rest, mine),
                "S-MMSE": np.linalg.solve(mine @ mine.conj().T + single, mine),
                "RZF": mine @ np.linalg.inv(mine.conj().T @ mine + np.eye(users)),
                "MR": mine,
            }
            for name, v in combiners.items():
                heard = np.abs(v.conj().T @ g) ** 2
                wanted = heard[:, own].diagonal()
                sinr = wanted / (heard.sum(1) - wanted + (v.conj() * (rest @ v)).sum(0).real)
                up[name][own] += np.log2(1 + sinr) / realisations
                arriving = h.conj() @ (v / np.linalg.norm(v, axis=0))
                mean[name][own] += arriving[own].diagonal() / realisations
                received[name] += (np.abs(arriving) ** 2).sum(1) / realisations
    down = {name: np.log2(1 + np.abs(x) ** 2 / (received[name] - np.abs(x) ** 2 + 1)) for name, x in mean.items()}
    return {name: (up[name].sum() / stations, down[name].sum() / stations) for name in up}
