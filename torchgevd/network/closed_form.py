"""The rates of maximum-ratio combining in a whole network, without simulation."""

import torch
from torch import Tensor

from ..linalg.basics import combine, ratio, safe_sqrt, scale, squared, trace
from ..model.paper import mmse_gain
from ..simulation.closed_form import collision_probability
from ..simulation.uplink import Uplink


def _moments(
    covariance: Tensor, serving: Tensor, uplink: Uplink, allocated: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Behind ``v = ĥ``: ``|E[vₖᴴhₖ]|²``, the rest of ``E|vₖᴴhᵢ|²`` ``(M, M)``, the noise, and ``E‖v‖²``.

    With ``allocated`` ``(L, M)``, each station's part of ``v`` is first brought to that mean power.
    """
    power, sharing = uplink.power, collision_probability(uplink)
    mean, diffuse = covariance.new_zeros(sharing.shape), torch.zeros_like(sharing)
    noise, norm = torch.zeros_like(power), torch.zeros_like(power)
    for station, (matrices, served) in enumerate(zip(covariance, serving, strict=True)):
        (own,) = served.nonzero(as_tuple=True)
        theta = scale(uplink.pilots * power, matrices)
        slot = theta[own] + combine(uplink.pilots * sharing[own] * power, matrices) + uplink.noise
        gain = scale((uplink.pilots * power[own]).rsqrt(), mmse_gain(theta[own], slot)) if len(own) else slot
        if allocated is not None:
            gain = scale(safe_sqrt(ratio(allocated[station, own], trace(gain @ slot @ gain.mH))), gain)
        spread = gain @ slot @ gain.mH
        mean = mean.index_add(0, own, (uplink.pilots * power).sqrt() * torch.einsum("kab,iba->ki", gain, matrices))
        diffuse = diffuse.index_add(0, own, torch.einsum("kab,iba->ki", spread, matrices).real)
        noise, norm = noise.index_add(0, own, trace(spread @ uplink.noise)), norm.index_add(0, own, trace(spread))
    return squared(mean.diagonal()), diffuse + sharing * squared(mean), noise, norm


def network_rates(
    covariance: Tensor, serving: Tensor, uplink: Uplink, allocated: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The uplink's use-and-then-forget bound and the downlink's hardening bound, for ``v = ĥ`` at serving stations.

    ``covariance`` is ``(L, M, N, N)``. Channels to different stations are independent, so their variances add, and
    so do their means ``√(P pᵢ) tr(G Rᵢ)`` for a user ``i`` on the same pilot. In the downlink each station sends each
    user the power ``allocated`` ``(L, M)``, or else all stations together send it its uplink power.
    """
    wanted, rest, noise, norm = _moments(covariance, serving, uplink)
    up, factor = uplink.power * wanted / (rest @ uplink.power + noise), uplink.power / norm
    if allocated is not None:
        (wanted, rest, *_), factor = _moments(covariance, serving, uplink, allocated), torch.ones_like(norm)
    down = factor * wanted / (factor @ rest + trace(uplink.noise) / len(uplink.noise))
    share = uplink.data_samples / (uplink.pilots + uplink.data_samples)
    return share * torch.log2(1 + up), share * torch.log2(1 + down)
