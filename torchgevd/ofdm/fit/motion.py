"""How a channel changes with time: a frequency offset, and a Doppler spread around it.

The correlation over ``Δ`` symbols is Jakes's, ``exp(i offset Δ) J₀(√(2 spread) Δ)``, where ``spread`` is the
variance of the Doppler spectrum.
A channel is expanded in the eigenfunctions of that correlation on the user's own pilot symbols, called modes.
"""

import math

import torch
from torch import Tensor

from ...linalg.basics import double, ratio, reciprocal, safe_sqrt
from ..grid import fold
from ..tuning import FLOOR, Tuning
from .beams import eigh
from .observation import Observation
from .plan import Plan

COVER = 4  # A cover code of 5G spans this many subcarriers at most.
CLEARLY = 0.25  # Another offset is started from if it collects this share more of the power, as after a turn by 55°.


def modes(observed: Observation, offset: Tensor, spread: Tensor, times: Tensor | None = None) -> Tensor:
    """Each mode's value ``(B, T, K, n, L)`` at the ``times`` ``(n,)`` or ``(T, 1, n)``. The strongest is the first.

    The default times are those of the pilots, where the modes' powers add up to 1. Elsewhere they add up to less,
    and the rest is what the pilots cannot show. ``offset`` and ``spread`` are ``(B, K)``.

    Reference:
        C. Williams and M. Seeger, "Using the Nyström method to speed up kernel machines", 2001.
    """
    if times is None and len(observed.symbols) == 1:
        turn = torch.exp(offset * (1j * observed.symbols))
        return turn[:, None, :, None, None].expand(-1, observed.seen.shape[1], -1, -1, -1)
    energy, times = double(observed.energy.sum(-2)), observed.symbols if times is None else times
    root = safe_sqrt(ratio(energy, energy.sum(-1, keepdim=True)))

    def correlation(rows: Tensor) -> Tensor:
        lag = rows[..., None] - observed.symbols
        return _bessel(safe_sqrt(2 * spread)[:, None, :, None, None] * lag) * root[..., None, :]

    shapes = correlation(times)
    if len(observed.symbols) > 1:
        values, vectors = eigh(root[..., None] * correlation(observed.symbols))
        shapes = shapes @ (vectors * safe_sqrt(reciprocal(values * (values > FLOOR)))[..., None, :])
    return shapes.flip(-1) * torch.exp(1j * offset[:, None, :, None] * times)[..., None]


def _bessel(x: Tensor, rays: int = 16) -> Tensor:
    """``J₀(x)`` as a mean over ``rays`` directions of arrival. It has a gradient, and is exact for ``x`` up to 40."""
    directions = (torch.arange(rays, dtype=x.dtype, device=x.device) + 1 / 2) * math.pi / (2 * rays)
    return (x[..., None] * directions.cos()).cos().mean(-1)


def first_spread(gap: Tensor, tuning: Tuning) -> Tensor:
    """The spread to start from, for pilots that lie ``gap`` apart. Neighbouring symbols alone do not show one."""
    return (gap > 1) * (tuning.spread / gap.clamp(min=1)).square()


def first_offset(observed: Observation, gap: Tensor, usual: Tensor) -> Tensor:
    """The offset ``(B, K)`` to start from: the ``usual`` one, unless the pilots clearly turn between their bursts.

    Half a turn would cancel the user in the first round. So the despread pilots ``u`` are summed over a few
    subcarriers to undo the cover codes. The peak of ``Σ |Σₗ u(l) exp(-i ω l)|²`` is sought in steps of 45° a ``gap``.
    """
    if len(observed.symbols) == 1:
        return usual
    despread = observed.received.detach()[:, :, None] * observed.sent.detach().conj()[..., None]
    sums = fold(despread.movedim(3, -1), COVER).sum(-1).flatten(-2)
    gram = double((sums @ sums.mH).sum(1))
    steps = gap.new_tensor([0, 1, -1, 2, -2, 3, -3, 4]) * (math.pi / 4)
    offsets = usual.detach()[..., None] + steps * (gap > 1)[..., None] / gap.clamp(min=1)[..., None]
    waves = torch.exp(-1j * offsets[..., None] * observed.symbols)
    power = ((waves @ gram) * waves.conj()).real.sum(-1)
    best, index = power.max(-1)
    clear = best > power[..., 0] * (1 + CLEARLY)
    return torch.where(clear, offsets.gather(-1, index[..., None])[..., 0], usual)


def most_spread(gap: Tensor) -> Tensor:
    """The spread at which the channels on symbols that lie ``gap`` apart are uncorrelated."""
    return (3 * math.pi / 4 / gap.clamp(min=1)).square() / 2  # J₀ has its first zero near 3π/4.


def learn_offset(
    correlation: Tensor,
    unlike: Tensor,
    observed: Observation,
    plan: Plan,
    offset: Tensor,
    usual: Tensor,
    tuning: Tuning,
) -> Tensor:
    """The ``offset`` ``(B, K)`` after one step of Gauss and Newton.

    ``correlation`` ``(B, T, K, L)`` is that of the signal on each symbol with the first mode, in units of the noise.
    The slope of its phase is what the offset has missed. The change from the ``usual`` offset is its posterior mean,
    where there is either none or a Gaussian one. It is shrunk further where it lies within the Doppler spread, which
    the share ``unlike`` of each symbol shows, since two or three symbols then measure it poorly.
    """
    products = correlation.conj()[..., None] * correlation[..., None, :]
    phase = torch.where(plan.follows & (products != 0), products, 1).angle().sum(-2).cumsum(-1)
    weight = 2 * correlation.abs()
    time = observed.symbols - ratio((weight * observed.symbols).sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
    information = (weight * time.square()).sum((1, 3)) * (plan.gap > 0)
    change = offset - usual + ratio((weight * time * phase).sum((1, 3)), information)
    spread = ratio((weight * unlike).sum((1, 3)), information)
    snr = information * tuning.offset**2
    gain = snr / (1 + snr)
    evidence = (gain * information * change.square() - snr.log1p()) / 2 - tuning.odds
    return usual + change * gain * evidence.sigmoid() * ratio(change.square(), change.square() + 2 * spread)
