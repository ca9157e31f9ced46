"""Each user's common phase on every symbol, beyond what its pilots have shown.

    θ(s) = ω (s - s₀) + w(s)

The frequency offset ``ω`` is free if the user has one burst of pilots, at ``s₀``. If it has several, ``ω`` is the alias
that the search has found. The phase noise ``w`` is a Wiener process that is zero on the pilots. Gaussian process
regression gives both from each symbol's measured phase, which is taken anew wherever the result has moved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import cholesky
from .equalized import TINY, Bursts, Equalized
from .qam import FourthPowers, Lattice, Signature
from .search import USUAL_OFFSET, Guess

WIDE_OFFSET = 0.4  # This is the rms offset of a free-running radio, in radians a symbol.
# Each row is a kind of user: the variance of its offset, what its phase noise adds in a symbol, and its prior
# probability. Most users need no correction, and then get none.
KINDS = (
    (0.0, 0.0, 0.88),
    (USUAL_OFFSET**2, 0.0, 0.08),
    (WIDE_OFFSET**2, 0.0, 0.0005),
    (USUAL_OFFSET**2, 1e-5, 0.02),
    (USUAL_OFFSET**2, 3e-4, 0.019),
    (WIDE_OFFSET**2, 1e-2, 0.0005),
)
# These are the means over the kinds, which hold where the data show nothing.
OFFSET_VARIANCE, WANDER = (sum(kind[column] * kind[2] for kind in KINDS) for column in (0, 1))
# The channels' own error turns the symbols of a subcarrier all alike, by about this share of their noise.
BIAS = 0.1
MOST_ROUNDS = 4  # Under phase noise the lattice first shows near the pilots, and in each round further from them.
MOVED = 4.0  # The phases are measured anew if one has moved by this many times the variance of its measurement.
FAR = 1e6  # This stands for the time to the pilots of a user who has none, in symbols.


class Phase(NamedTuple):
    """The posterior ``mean`` and ``variance`` of ``θ`` ``(B, K, S)``, and the same ``(B, K, 1)`` of ``ω``."""

    mean: Tensor
    variance: Tensor
    offset: Tensor
    offset_variance: Tensor

    @classmethod
    def unseen(cls, bursts: Bursts, offset: Tensor) -> "Phase":
        """That of users whose data show nothing beyond the ``offset``."""
        variance = bursts.single * bursts.lag.new_tensor(OFFSET_VARIANCE)
        growth = bursts.lag.square().add(bursts.lag.abs(), alpha=WANDER / OFFSET_VARIANCE)
        return cls(offset * bursts.lag, variance * growth, offset, variance)


class _Model:
    """The prior of ``θ`` less the alias for each of the `KINDS`, with a ``bias`` ``(B, K, 1)`` of all measurements."""

    def __init__(self, bursts: Bursts, bias: Tensor) -> None:
        lag = bursts.lag
        apart = (lag[..., None] - lag[..., None, :]).abs()
        # Two symbols share the phase noise of the way that both lie from the nearest pilots. This is twice that way.
        way = torch.where(bursts.sends[..., None, :], apart, FAR).amin(-1, keepdim=True)
        shared = (way + way.mT - apart).relu()
        offset, wander, probability = lag.new_tensor(KINDS).T[..., None, None, None]
        offset = offset * bursts.single
        # The axes are (kinds, B, K, S, S + 1). The last column is the covariance with ω.
        with_offset = (offset * lag)[..., None]
        kernel = (with_offset * lag[..., None, :]).addcmul(wander[..., None], shared, value=1 / 2)
        self.kernel, self.columns = kernel + bias[..., None], torch.cat([kernel, with_offset], -1)
        self.variance, self.odds = torch.cat([kernel.diagonal(dim1=-2, dim2=-1), offset], -1), probability.log()

    def posterior(self, measured: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance ``(B, K, S + 1)`` of ``θ`` and ``ω``. The kinds count by their evidence.

        With ``L Lᴴ = K + diag(noise)`` and the ``measured`` phases ``m``, the mean is ``(L⁻¹ K)ᴴ L⁻¹ m``, and the
        log-evidence is ``-|L⁻¹ m|² / 2 - ln det L``.
        """
        root = cholesky(self.kernel + noise.diag_embed())
        both = torch.cat([self.columns, measured[..., None].expand(*self.columns.shape[:-1], 1)], -1)
        both = torch.linalg.solve_triangular(root, both, upper=False)
        products = both.mT @ both
        means, lengths = products[..., -1, :-1], products.diagonal(dim1=-2, dim2=-1)
        volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        shares = (self.odds - volume.add(lengths[..., -1:], alpha=1 / 2)).softmax(0)
        mean = (shares * means).sum(0)
        return mean, (shares * (self.variance - lengths[..., :-1] + (means - mean).square())).sum(0).relu()


def follow(
    data: Equalized, powers: FourthPowers, lattice: Lattice, bursts: Bursts, guess: Guess
) -> tuple[Phase, list[Signature]]:
    """The phase of the users whose QAM was found, and both of their signatures near it."""
    bias = BIAS / (data.gain.sign() / (data.noise[:, :, 0] + TINY)).sum(-1, keepdim=True).clamp(min=TINY)
    model, alias, tilt = _Model(bursts, bias), guess.offset * ~bursts.single, guess.scale.angle()
    line, angle = alias * bursts.lag, guess.offset * bursts.lag
    for _ in range(MOST_ROUNDS):
        back = (1j * (tilt - angle)).exp().to(data.symbols.dtype)
        coarse, fine = signatures = [powers.at(back), lattice.at(back)]
        information = fine.information.maximum(coarse.information).double() + TINY
        pull = torch.where(fine.information > coarse.information, fine.pull, coarse.pull)
        mean, variance = model.posterior((angle - line).addcdiv(pull, information), information.reciprocal())
        phase = mean[..., :-1] + line
        moved = ((phase - angle).square() * information > MOVED).any(-1, keepdim=True) & guess.found
        if not moved.any():
            break
        angle = torch.where(moved, phase, angle)
    known = Phase(phase, variance[..., :-1], mean[..., -1:] + alias, variance[..., -1:])
    if not guess.found.all():
        pairs = zip(known, Phase.unseen(bursts, guess.offset), strict=True)
        known = Phase(*(torch.where(guess.found, *pair) for pair in pairs))
    return known, signatures
