"""The complex gain of a block's data against its pilots.

An oscillator's drift turns the data, and they may be sent or scaled at another level than was stated. A separated
source is then ``γ g`` and not the channel ``g``.
"""

import torch
from torch import Tensor

from ..linalg.basics import ratio, squared
from .decisions import inner
from .prior import Prior
from .whitened import Expected, each_row


def divided(x: Tensor, gain: Tensor) -> Tensor:
    """``x`` over a complex ``gain``, or zero where that is zero."""
    return x * ratio(gain.conj(), squared(gain))


def at_pilot_level(data: Tensor, slots: Tensor, from_pilots: Tensor, picks: Tensor, expected: Expected) -> Tensor:
    """``data`` ``(..., T, N, U)`` times the power of 2 that brings each block nearest to the level of its ``slots``.

    The separation and the assignment need the level only roughly. `source_gains` measures the rest.
    """
    with torch.no_grad():
        of_slots, of_users = (squared(each_row(expected.whitener, x)).sum(-1) for x in (slots, from_pilots))
        # A user's data may have another power than its pilot. The ratio of the two is P times its squared pick.
        boost = of_users - ratio(of_users, slots.shape[-2] * picks.square().sum(-1))
        wanted = of_slots.mean(-1) + boost.sum(-1)
        white = torch.view_as_real(expected.whitener.to(data.dtype) @ data)
        excess = ratio(white.flatten(-3).norm(dim=-1).double().square() / data.shape[-1], wanted)
        octaves = (excess.log2() / 2).round().nan_to_num(posinf=0, neginf=0)
    return data * (-octaves).exp2().to(white.dtype)[..., None, None]


def _total(x: Tensor) -> Tensor:
    return x.sum((-3, -2), keepdim=True)


def source_gains(
    prior: Prior, expected: Tensor, observed: Tensor, count: Tensor, probability: Tensor
) -> tuple[Tensor, Tensor]:
    """Each candidate's ``γ`` ``(..., T, K, C, 1)``, and the part that a block's users share, ``(..., T, 1, 1, 1)``.

    Generalised least squares measures each ``γ``, with a known variance. The model is ``γ = 1 + a + b``, with one
    ``a`` for the block and one ``b`` for each user. Their variances are estimated from the measurements, and both are
    shrunk by them. As in Akaike's criterion, each has to explain twice what chance does. So gains
    that differ from 1 only by their errors stay at 1.

    Args:
        expected, observed: the `Prior.modes` of the pilots' estimates and of the candidates.
        count: the number of pilots that each candidate is worth.
        probability: that it is the user's.

    Reference:
        R. DerSimonian and N. Laird, "Meta-analysis in clinical trials", 1986.
    """
    probe = prior.rejected(expected, count)
    energy = inner(probe, expected)
    measured = ratio((probe.conj() * observed).sum(-1, keepdim=True), energy)
    # The pilots' error in this block may be above its mean, and then the rest of the innovation is larger too.
    rest = divided(observed, measured) - expected
    precision = ratio(energy, prior.noise_level(rest, count).clamp(min=1)) * count
    weight = probability * precision
    # Each source has its own multiple of 90°. The one nearest to the common turn is taken.
    with torch.no_grad():
        turn = _total(weight * measured.sgn() ** 4).angle() / 4
        quarters = 1j ** ((measured.angle() - turn) / (torch.pi / 2)).round()
    measured, total = measured / quarters, _total(weight)
    offset = ratio(_total(weight * (measured - 1)), total)
    scatter = _total(weight * squared(measured - 1 - offset) - 2 * probability * (1 - ratio(weight, total)))
    between = ratio(scatter, total).clamp(min=0)
    common = 1 + offset * ratio((total * squared(offset) - 2).clamp(min=0), total * squared(offset))
    return quarters * (common + (measured - common) * between * precision / (1 + between * precision)), common
