"""The rates of maximum-ratio combining in a whole network, without simulation."""

import torch
from torch import Tensor

from ..linalg.basics import combine, scale, squared, trace
from ..model.paper import mmse_gain
from ..simulation.closed_form import collision_probability
from ..simulation.uplink import Uplink


def network_rates(covariance: Tensor, serving: Tensor, uplink: Uplink) -> tuple[Tensor, Tensor]:
    """The uplink's use-and-then-forget bound and the downlink's hardening bound, for ``v = ĥ`` at serving stations.

    ``covariance`` is ``(L, M, N, N)``. Channels to different stations are independent, so their variances add, and
    so do their means ``√(P pᵢ) tr(G Rᵢ)`` for a user ``i`` on the same pilot.
    """
    power, sharing = uplink.power, collision_probability(uplink)
    mean, diffuse = covariance.new_zeros(sharing.shape), torch.zeros_like(sharing)
    noise, norm = torch.zeros_like(power), torch.zeros_like(power)
    for matrices, served in zip(covariance, serving, strict=True):
        (own,) = served.nonzero(as_tuple=True)
        theta = scale(uplink.pilots * power, matrices)
        slot = theta[own] + combine(uplink.pilots * sharing[own] * power, matrices) + uplink.noise
        gain = scale((uplink.pilots * power[own]).rsqrt(), mmse_gain(theta[own], slot)) if len(own) else slot
        spread = gain @ slot @ gain.mH
        mean = mean.index_add(0, own, (uplink.pilots * power).sqrt() * torch.einsum("kab,iba->ki", gain, matrices))
        diffuse = diffuse.index_add(0, own, torch.einsum("kab,iba->ki", spread, matrices).real)
        noise, norm = noise.index_add(0, own, trace(spread @ uplink.noise)), norm.index_add(0, own, trace(spread))
    wanted, rest = power * squared(mean.diagonal()), diffuse + sharing * squared(mean)
    up = wanted / (rest @ power + noise)
    down = wanted / norm / ((power / norm) @ rest + trace(uplink.noise) / len(uplink.noise))
    share = uplink.data_samples / (uplink.pilots + uplink.data_samples)
    return share * torch.log2(1 + up), share * torch.log2(1 + down)
