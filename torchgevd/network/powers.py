"""The cell-free book's two rules for the downlink, which keep every station within its own power.

``gain`` is ``β = tr(R)/N`` and ``serving`` says who serves whom, both ``(L, M)``. ``limit`` ``(L,)`` is each station's
largest mean power.

Reference:
    Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, equations (6.36) and (7.43).
"""

from torch import Tensor

from ..linalg.basics import ratio, reciprocal, safe_sqrt


def local_powers(gain: Tensor, serving: Tensor, limit: Tensor) -> Tensor:
    """``(L, M)``: each station shares all its power among the users that it serves, in proportion to ``√β``."""
    weight = safe_sqrt(gain * serving)
    return limit[:, None] * ratio(weight, weight.sum(-1, keepdim=True))


def central_powers(energy: Tensor, gain: Tensor, serving: Tensor, limit: Tensor) -> Tensor:
    """``(L, M)``, for precoders whose parts at the stations have to keep the proportions of ``energy`` ``(L, M)``.

    A user's total power is proportional to ``(ω Σ β)^(-1/2)``, where the sum is over its stations and ``ω`` is the
    largest share of its precoder that one of them sends. It is scaled so that the busiest of those stations would
    just reach its limit if it sent the share ``ω`` of each of its users.
    """
    share = ratio(energy, energy.sum(0))
    peak = share.amax(0)
    weight = safe_sqrt(reciprocal(peak * (gain * serving).sum(0)))
    load = (serving * peak * weight).sum(-1) / limit
    return share * ratio(weight, (serving * load[:, None]).amax(0))
