"""Data symbols with a mean and a variance, as further observations of the same model as the pilots."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.basics import combine, double, hermitian, identity, inverse_root, scale, trace
from . import inference, interference, learning, motion
from .grid import BLOCK, fold
from .inference import Problem, Round
from .interference import Interference
from .observation import Observation
from .plan import timing
from .prior import Prior
from .tuning import FLOOR


class SlotPrecision(NamedTuple):
    """The `Precision` of all elements. The pilots keep their own, and the data have one for each resource block.

    Attributes:
        pilots: that of the pilots, which lie on the ``symbols`` ``(L,)``.
        data: ``(B, T, F, S)``, 1 on the data elements.
        whitener: ``(B, T, G, S or 1, N, N)``, which multiplies rows from the right.
    """

    pilots: Interference
    symbols: Tensor
    data: Tensor
    whitener: Tensor

    @property
    def weight(self) -> Tensor:
        return self.data.index_add(3, self.symbols, self.pilots.weight)

    def __call__(self, signal: Tensor) -> Tensor:
        rows = signal if signal.ndim == 6 else signal[..., None, :]
        size, (groups, symbols) = rows.shape[2], self.whitener.shape[2:4]
        blocks = pad(rows, (0, 0, 0, 0, 0, 0, 0, groups * BLOCK - size)).unflatten(2, (groups, BLOCK)).transpose(3, 4)
        solved = blocks.reshape(*blocks.shape[:3], symbols, -1, rows.shape[-1]) @ self.whitener @ self.whitener.mH
        solved = solved.view(blocks.shape).transpose(3, 4).flatten(2, 3)[:, :, :size] * self.data[..., None, None]
        return solved.view(signal.shape).index_add(3, self.symbols, self.pilots(signal.index_select(3, self.symbols)))

    def summed(self, energy: Tensor) -> Tensor:
        blocks = fold((energy * self.data[:, :, None]).mT).sum(-1).mT
        blocks = blocks.sum(-1, keepdim=True) if self.whitener.shape[3] == 1 else blocks
        matrices = double(self.whitener).flatten(2, 3)
        data = combine(blocks.flatten(3), matrices @ matrices.mH).conj()
        return hermitian(data) + self.pilots.summed(energy.index_select(4, self.symbols))


def refine(
    problem: Problem, observed: Observation, prior: Prior, noise: Interference, channel: Tensor, covariance: Tensor
) -> tuple[Problem, Round, Prior]:
    """One round on all ``observed`` elements: its problem, its result, and the prior for the next.

    ``problem`` and ``noise`` are those of the pilots. ``channel`` ``(B, T, K, F, S, N)`` is the last estimate, and
    ``covariance`` ``(B, T, G, S or 1, N, N)`` the interference on the data.
    """
    symbols, tuning = problem.observed.symbols.long(), problem.tuning
    data = observed.seen.index_add(3, symbols, -problem.observed.seen)
    floor = scale(FLOOR * (1 + trace(covariance)), identity(covariance))
    whitener = inverse_root(covariance.conj() + floor).mH.to(channel.dtype)
    precision = SlotPrecision(noise, symbols, data, whitener)
    follows, gap = timing(observed)
    # The data show how the channel changes, even where a single burst of pilots does not.
    start = motion.first_spread(observed.symbols[-1] / 2, tuning)
    prior = prior._replace(spread=torch.where(prior.spread > 0, prior.spread, start))
    problem = problem._replace(observed=observed, plan=problem.plan._replace(follows=follows, gap=gap))
    prior = learning.with_peaks(prior, inference.find_peaks(problem, prior, precision, channel))
    last = inference.solve(problem, prior, precision, channel)
    return problem, last, inference.learn(problem, last, problem.share)


def pilot_noise(problem: Problem, residual: Tensor, shares: Tensor | None) -> Interference:
    """The interference of the pilots again, from the ``residual`` and the ``shares`` that a posterior keeps."""
    noise = interference.pooled(residual, problem.observed, None, problem.tuning)
    if shares is None:
        return interference.pooled(residual, problem.observed, noise, problem.tuning)
    return interference.local(residual, problem.observed, noise._replace(next_shares=shares), problem.tuning)
