"""The rates of all users of a network, in the uplink and the downlink.

A combiner or precoder is ``(L, T, K, N)``: each station's part, for the first ``K`` users that it tracks. Parts for
users that it does not serve are ignored.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.arguments import as_tensor, check_type, one_of
from ..core.memory import check_memory
from ..linalg.basics import ratio, reciprocal, safe_sqrt, squared, trace
from ..linalg.checks import finite
from ..linalg.parts import CACHE, part_size
from ..model.blocks import checked_power
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.transmission import Transmission
from .knowledge import Knowledge
from .powers import central_powers, local_powers

BOUNDS = ("uatf", "genie")
NORMS = ("block", "average")


def _served(name: str, vectors: Tensor, sent: Transmission) -> Tensor:
    """``vectors``, checked, and with zeros for the users that a station does not serve."""
    check_type("sent", sent, Transmission)
    check_type(name, vectors, Tensor)
    (stations, blocks, _, antennas), tracked = sent.channels.shape, sent.users.shape[1]
    if vectors.ndim != 4 or vectors.shape != (stations, blocks, min(vectors.shape[2], tracked), antennas):
        needed = (stations, blocks, tracked, antennas)
        raise ValueError(f"{name} has shape {tuple(vectors.shape)}; it needs (L, T, K, N) = {needed}.")
    served = sent.served[:, : vectors.shape[2]]
    width = int(served.any(0).nonzero().max()) + 1 if served.any() else 0
    return finite(name, vectors)[:, :, :width] * served[:, None, :width, None]


def of_each_user(values: Tensor, sent: Transmission) -> Tensor:
    """``values`` ``(L, T, K)``, summed over the stations for each user, as ``(T, M)``."""
    rows = values.transpose(0, 1).flatten(1, 2)
    total = rows.new_zeros(len(rows), sent.serving.shape[1])
    return total.index_add(1, sent.users[:, : values.shape[2]].flatten(), rows)


def _quadratic(vectors: Tensor, matrices: Tensor, sent: Transmission) -> Tensor:
    """``vᴴ Z v`` ``(T, M)``, for one ``Z`` in ``matrices``, or one for each station, or for each station and block."""

    def of_stations(vectors: Tensor, matrices: Tensor) -> Tensor:
        vectors = vectors.to(torch.complex128).resolve_conj()
        rows = vectors.flatten(1, 2)[:, None] if matrices.shape[1] == 1 else vectors
        products = torch.view_as_real(rows @ matrices.mT) * torch.view_as_real(rows)
        return products.sum((-2, -1)).reshape(vectors.shape[:-1])

    step = part_size(vectors[0].numel(), vectors.device, CACHE)
    matrices = matrices.expand(len(vectors), 1, -1, -1) if matrices.ndim == 2 else matrices
    return of_each_user(torch.cat(list(map(of_stations, vectors.split(step), matrices.split(step)))), sent)


class Links(NamedTuple):
    """The effective channels and noise behind the combiners ``v``, summed over each user's stations.

    Attributes:
        gains: ``vₖᴴ hᵢ`` ``(T, M, M)``.
        noise: ``vᴴ Z v`` for the noise ``Z``, ``(T, M)``.
        norm: ``‖v‖²`` ``(T, M)``.
    """

    gains: Tensor
    noise: Tensor
    norm: Tensor

    @classmethod
    def of(cls, vectors: Tensor, sent: Transmission, known: Knowledge | None = None, name: str = "combiner") -> "Links":
        """For the true channels, or for the estimates that are ``known``, with their error as more noise."""
        vectors, everyone = _served(name, vectors, sent), sent.serving.shape[1]
        (stations, blocks, width, antennas), heard = vectors.shape, sent.channels if known is None else known.gains
        check_memory(2 * blocks * everyone**2, blocks=blocks, users=everyone)
        step = part_size(blocks * everyone * max(width, antennas), heard.device)
        gains = heard.new_zeros(everyone, blocks, everyone)
        for start in range(0, stations, step):
            at = slice(start, start + step)
            part = vectors[at].conj().to(heard.dtype) @ heard[at].mT
            if known is not None:
                index = sent.users[at, None, None].expand_as(part)
                part = part.new_zeros(*part.shape[:-1], everyone).scatter_(-1, index, part)
            gains.index_add_(0, sent.users[at, :width].flatten(), part.transpose(1, 2).flatten(0, 1))
        gains = gains.transpose(0, 1) if known is None else gains.transpose(0, 1) * sent.power.rsqrt().to(heard.dtype)
        noise = _quadratic(vectors, sent.noise if known is None else known.disturbance, sent)
        return cls(gains, noise, of_each_user(squared(vectors).sum(-1).double(), sent))

    def _own(self) -> Tensor:
        return self.gains.diagonal(dim1=-2, dim2=-1).to(torch.complex128)

    def _others(self) -> Tensor:
        """The powers ``(T, M, M)`` of the gains from other users."""
        powers = squared(self.gains).to(torch.float64, memory_format=torch.contiguous_format)
        powers.diagonal(dim1=-2, dim2=-1).zero_()
        return powers

    def uplink(self, sent: Transmission, averaged: bool) -> Tensor:
        """The rates from the SINR of each block, or from that of the ``averaged`` gain."""
        wanted = self._own().mean(0, keepdim=True) if averaged else self._own()
        rest = self._others() @ sent.power + sent.power * squared(self._own() - wanted) + self.noise
        sinr = ratio(sent.power * squared(wanted), rest.mean(0) if averaged else rest)
        return sent.data_share * torch.log2(1 + sinr).mean(0)

    def downlink(self, sent: Transmission, amplitude: Tensor) -> Tensor:
        """The hardening bound for precoders that are ``v`` times ``amplitude`` ``(T or 1, M)``."""
        own = self._own() * amplitude
        mean = own.mean(0)
        rest = (amplitude.square()[:, None] @ self._others())[:, 0] + squared(own - mean)
        rest = rest.mean(0) + trace(sent.noise) / len(sent.noise)
        return sent.data_share * torch.log2(1 + ratio(squared(mean), rest))


def amplitudes(norm: Tensor, power: Tensor, normalize: str) -> Tensor:
    """The factors ``(T or 1, M)`` that bring vectors with the squared ``norm`` ``(T, M)`` to their ``power``."""
    block = one_of("normalize", normalize, NORMS) == "block"
    return safe_sqrt(power * reciprocal(norm if block else norm.mean(0, keepdim=True)))


def uplink_rates(combiner: Tensor, sent: Transmission, bound: str = "uatf") -> Tensor:
    """Each user's uplink rate ``(M,)`` in bit/s/Hz, from the true channels. It holds for any estimator.

    Args:
        combiner: ``v`` ``(L, T, K, N)``. A user's stations add their outputs.
        bound: ``"uatf"`` for the use-and-then-forget bound of `spectral_efficiency`, where the decoder knows only the
            mean of ``vᴴh``. Or ``"genie"``, where it knows that gain in each block: the mean of ``log₂(1 + SINR)``
            with ``SINR = p |vᴴh|² / (Σᵢ pᵢ |vᴴhᵢ|² + vᴴ noise v)`` over the other users.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, the use-and-then-forget bound.

    Example:
        >>> sent = cells.sample(50, generator)
        >>> tg.network.uplink_rates(sent.channel, sent).shape
        torch.Size([8])
    """
    return Links.of(combiner, sent).uplink(sent, one_of("bound", bound, BOUNDS) == "uatf")


def uplink_rates_given(combiner: Tensor, sent: Transmission, covariances: Covariances, estimate: Estimate) -> Tensor:
    """The books' uplink rates ``(M,)``: given the estimates, with their errors as noise.

        SINR = p |vᴴĥ|² / (Σᵢ pᵢ |vᴴĥᵢ|² + vᴴ (B + Σ p E) v)

    The first sum is over the other users. This is a bound only for MMSE estimates from true statistics, of all users
    at every station. It takes the stated errors as true, so judge any others by `uplink_rates`.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, uplink spectral efficiency.

    Example:
        >>> wide = cells.replace(tracked="all")
        >>> sent = wide.sample(50, generator)
        >>> estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, wide.covariances)
        >>> combiner = tg.MMSECombiner()(sent.blocks, wide.covariances, estimate)
        >>> tg.network.uplink_rates_given(combiner, sent, wide.covariances, estimate).shape
        torch.Size([8])
    """
    check_type("sent", sent, Transmission)
    return Links.of(combiner, sent, Knowledge.of(sent.blocks, covariances, estimate)).uplink(sent, averaged=False)


def precoder(combiner: Tensor, sent: Transmission, power: Any = None, normalize: str = "block") -> Tensor:
    """The precoder ``w = √ρ v/‖v‖`` that matches a ``combiner``, in its shape, with the norm over a user's stations.

    Args:
        power: ``ρ``, one number or ``(M,)``. Default: that of the uplink.
        normalize: ``"block"`` for that power in each block, as in the cellular book, or ``"average"`` for that mean
            power, as in the cell-free one. `limited_precoder` also limits each station's own power.

    Example:
        >>> sent = cells.sample(50, generator)
        >>> round(tg.network.precoder(sent.channel, sent, power=4.0)[0, 0, 0].norm().item(), 3)
        2.0
    """
    norm = of_each_user(squared(_served("combiner", combiner, sent)).sum(-1).double(), sent)
    power = sent.power if power is None else checked_power("power", power, sent.power.shape, sent.power.device)
    tracked = slice(combiner.shape[2])
    factor = amplitudes(norm, power, normalize)[:, sent.users[:, tracked]] * sent.served[:, tracked]
    return combiner * factor.transpose(0, 1)[..., None].to(combiner.dtype)


def limited_precoder(combiner: Tensor, sent: Transmission, gain: Any, power: Any, *, central: bool) -> Tensor:
    """The precoder that matches a ``combiner``, in its shape, with each station's mean power at most ``power``.

    Args:
        gain: ``β`` ``(L, M)``, such as `Deployment.gain`.
        power: one number or ``(L,)``. The book has 200 mW.
        central: whether a user's stations precode together, as after `CentralMMSECombiner` or `PartialMMSECombiner`.
            Its whole vector is then scaled, to a power in proportion to ``(ω Σ β)^(-1/2)``, where the sum is over its
            stations and ``ω`` is the largest share that one of them sends. Otherwise, as after `MMSECombiner` or
            `MRCombiner`, each station shares all its power among its users in proportion to ``√β``.

    Reference:
        Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, equations (6.36) and
        (7.43).

    Example:
        >>> sent = cell_free.sample(50, generator)
        >>> vectors = tg.network.limited_precoder(sent.channel, sent, cell_free.gain, 200.0, central=False)
        >>> round(vectors[0].abs().square().sum().item() / 50)
        200
    """
    parts = squared(_served("combiner", combiner, sent)).sum(-1).double().mean(1)
    gain = finite("gain", as_tensor("gain", gain, parts.device))
    if gain.shape != sent.serving.shape or gain.is_complex() or (gain < 0).any():
        raise ValueError(f"gain has shape {tuple(gain.shape)}; it needs (L, M) = {tuple(sent.serving.shape)}, from 0.")
    gain, limit = gain.double(), checked_power("power", power, gain.shape[:1], gain.device)
    energy = torch.zeros_like(gain).scatter(1, sent.users[:, : parts.shape[1]], parts)
    wanted = central_powers(energy, gain, sent.serving, limit) if central else local_powers(gain, sent.serving, limit)
    factor = safe_sqrt(ratio(wanted, energy)).gather(1, sent.users[:, : combiner.shape[2]])
    return combiner * factor[:, None, :, None].to(combiner.dtype)


def downlink_rates(precoder: Tensor, sent: Transmission) -> Tensor:
    """Each user's downlink rate ``(M,)`` in bit/s/Hz by the hardening bound, if all data go down.

        SINR = |E[hᴴw]|² / (Σᵢ E|hᴴwᵢ|² - |E[hᴴw]|² + σ²)

    The sum is over all users. A user has the noise ``σ²`` of a station's antenna.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, downlink spectral efficiency.

    Example:
        >>> sent = cells.sample(50, generator)
        >>> tg.network.downlink_rates(tg.network.precoder(sent.channel, sent), sent).shape
        torch.Size([8])
    """
    links = Links.of(precoder, sent, name="precoder")
    return links.downlink(sent, torch.ones_like(links.norm))
