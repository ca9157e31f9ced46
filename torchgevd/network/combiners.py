"""Combiners for users that a cluster of stations serves together."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..analysis.rates import mmse_vectors
from ..core.arguments import check_type, whole
from ..core.memory import check_memory
from ..core.tracing import Module
from ..linalg.basics import cholesky, combine, identity, inverse_root, reciprocal, safe_sqrt, solve_factored, squared
from ..linalg.parts import part_size
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.transmission import Transmission
from .knowledge import Knowledge, each_error

PARTNERS = 40  # The book's network has 40 users, so the default gives its full MMSE there.


def _strongest(sent: Transmission, energy: Tensor, partners: int) -> Tensor:
    """Each user's partners ``(M, S)``: itself, and then those with the most ``energy`` ``(L, K)`` in its cluster."""
    everyone = sent.serving.shape[1]
    check_memory(everyone**2, users=everyone)
    station, slot = sent.served.nonzero(as_tuple=True)
    pairs = (sent.users[station, slot, None] * everyone + sent.users[station]).flatten()
    heard = energy.new_zeros(everyone**2).index_add(0, pairs, energy.detach()[station].flatten()).view(everyone, -1)
    return heard.fill_diagonal_(torch.inf).topk(min(partners, everyone)).indices


def _clusters(sent: Transmission, chosen: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """For ``c`` users at a time: their serving stations ``(c, C)``, and their partners' places there ``(c, C, S)``.

    ``chosen`` ``(M, S)`` has each user and then its other partners, with ``M`` for none. A place is an index into a
    station's tracked users. It is -1 if the station does not track that partner, or only pads a cluster of fewer than
    ``C`` stations. ``size`` is the number of entries of one user's channel at one station.
    """
    stations, everyone = sent.serving.shape
    slots = torch.arange(sent.users.shape[1], device=chosen.device).expand_as(sent.users)
    place = sent.users.new_full((stations, everyone + 1), -1).scatter(1, sent.users, slots)
    # Users with clusters of like size go together, so that little is padded.
    counts, order = sent.serving.sum(0).sort(descending=True, stable=True)
    sizes, start = counts.tolist(), 0
    while start < everyone:
        users = order[start : start + part_size(sizes[start] * chosen.shape[1] * size, chosen.device)]
        serves, cluster = sent.serving[:, users].T.byte().topk(sizes[start])
        yield cluster, torch.where(serves[..., None] > 0, place[cluster[..., None], chosen[users][:, None]], -1)
        start += len(users)


def _jointly(
    sent: Transmission, chosen: Tensor, table: Tensor, row: Callable[..., Tensor], whitener: Tensor | None = None
) -> Tensor:
    """``(I + Σ gₛ gₛᴴ)⁻¹ g₀`` over each user's cluster, as ``(L, K, T, N)``, from a system of ``S`` equations.

    ``g₀`` is the user's own vector, and ``gₛ`` are those of its partners. Each is stacked over the cluster's stations
    from rows of ``table`` ``(rows, T, N)``, and ``row(stations, places)`` gives the numbers of those rows.
    A ``whitener`` ``(L, K, T or 1, N, N)`` is first applied to all of them, and is that of the user in question.
    """
    width, (blocks, antennas) = sent.users.shape[1], table.shape[1:]
    table, rows, values = pad(table, (0, 0, 0, 0, 0, 1)), [], []
    for cluster, place in _clusters(sent, chosen, blocks * antennas):
        stacked = table[torch.where(place >= 0, row(cluster, place), -1)].transpose(2, 3)
        if whitener is not None:
            stacked = stacked @ whitener[cluster, place[..., 0]].mT
        stacked = stacked.permute(0, 2, 3, 1, 4).flatten(-2)
        overlap = stacked.conj() @ stacked.mT
        weights = solve_factored(cholesky(overlap + identity(overlap)), identity(overlap)[:, :1])
        vectors = (weights.mT @ stacked)[..., 0, :].unflatten(-1, (-1, antennas)).transpose(1, 2)
        rows.append(torch.where(place[..., 0] >= 0, cluster * width + place[..., 0], sent.users.numel()).flatten())
        values.append(vectors.flatten(0, 1))
    result = table.new_zeros(sent.users.numel() + 1, blocks, antennas).index_add(0, torch.cat(rows), torch.cat(values))
    return result[:-1].unflatten(0, sent.users.shape)


def central_vectors(sent: Transmission, known: Knowledge, partners: int = PARTNERS) -> Tensor:
    """See `CentralMMSECombiner`."""
    whitener, width = inverse_root(known.disturbance), sent.users.shape[1]
    white = (known.gains @ whitener.mT).transpose(1, 2)
    chosen = _strongest(sent, squared(white).sum((-2, -1)), partners)
    vectors = _jointly(sent, chosen, white.flatten(0, 1), lambda at, place: at[..., None] * width + place)
    return vectors.transpose(1, 2) @ whitener.conj()


def partial_vectors(sent: Transmission, known: Knowledge, errors: Tensor) -> Tensor:
    """See `PartialMMSECombiner`. ``errors`` are those of `each_error`."""
    everyone, width = sent.serving.shape[1], sent.users.shape[1]
    check_memory(everyone**2, users=everyone)
    sharing = sent.serving.T.double() @ sent.serving.double() > 0
    counted, chosen = sharing.double().fill_diagonal_(2).topk(int(sharing.sum(-1).max()))
    ignored = ~sharing[sent.users[:, None, :, None], sent.users[:, None, None, :]]
    whitener = inverse_root(known.disturbance[:, :, None] - combine(ignored, errors)).transpose(1, 2)
    table, chosen = known.gains.transpose(1, 2).flatten(0, 1), chosen.masked_fill(counted == 0, everyone)
    vectors = _jointly(sent, chosen, table, lambda at, place: at[..., None] * width + place, whitener)
    return (vectors[..., None, :] @ whitener.conj())[..., 0, :].transpose(1, 2)


def local_vectors(sent: Transmission, known: Knowledge, partners: int = PARTNERS) -> Tensor:
    """See `LocalMMSECombiner`."""
    (gains, disturbance), width = known, sent.users.shape[1]
    vectors = mmse_vectors(gains, disturbance)
    mean = vectors.transpose(1, 2).flatten(-2).conj() @ gains.transpose(1, 2).flatten(-2).mT / gains.shape[1]
    # For an MMSE combiner, E|vᴴy|² equals its mean gain. Subtracting the power of the mean gains leaves a variance
    # that is independent between stations, by which each station's output is whitened.
    whitener = safe_sqrt(reciprocal(mean.diagonal(dim1=-2, dim2=-1).real - squared(mean).sum(-1)))
    chosen = _strongest(sent, squared(gains).sum((1, 3)), partners)
    table = (mean * whitener[..., None]).reshape(-1, 1, 1)
    weights = _jointly(sent, chosen, table, lambda at, place: (at[..., None] * width + place[..., :1]) * width + place)
    return vectors * (weights[..., 0, 0] * whitener)[:, None, :, None]


class _ClusterCombiner(Module):
    def __init__(self, partners: int = PARTNERS) -> None:
        super().__init__()
        self.partners = whole("partners", partners, 1)

    def extra_repr(self) -> str:
        return f"partners={self.partners}"

    def _with(self, solve: Callable[..., Tensor], sent: Transmission, fit: Covariances, estimate: Estimate) -> Tensor:
        check_type("sent", sent, Transmission)
        return solve(sent, Knowledge.of(sent.blocks, fit, estimate), self.partners).to(estimate.channel.dtype)


class CentralMMSECombiner(_ClusterCombiner):
    """``v = (Ĝ Ĝᴴ + Z)⁻¹ ĝ`` over all antennas of a user's cluster, with each station's ``Z = B + Σ p E``.

    A user that a station does not track has no estimate there, and is in its background. The work for each user
    does not grow with the network.

    ``(Transmission, Covariances, Estimate) -> (L, T, K, N)``, each station's part of ``v``, and zero where it does
    not serve. Of the transmission, only the blocks and who serves whom are read.

    Args:
        partners: how many users are suppressed, the strongest in the cluster.

    Reference:
        Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, centralized operation.

    Example:
        >>> sent = cell_free.sample(50, generator)
        >>> estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, cell_free.covariances)
        >>> combiner = tg.network.CentralMMSECombiner()(sent, cell_free.covariances, estimate)
        >>> tg.network.uplink_rates(combiner, sent).shape
        torch.Size([6])
    """

    def forward(self, sent: Transmission, covariances: Covariances, estimate: Estimate) -> Tensor:
        return self._with(central_vectors, sent, covariances, estimate)


class PartialMMSECombiner(Module):
    """`CentralMMSECombiner` with the book's choice of partners: the users who share a station with the one it serves.

    The other tracked users are left out of both ``Ĝ`` and ``Z``. Those that a station does not track stay in its
    background, so the book's P-MMSE needs ``tracked="all"``. The signature is that of `CentralMMSECombiner`.

    Reference:
        Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, equation (5.16).

    Example:
        >>> sent = cell_free.sample(50, generator)
        >>> estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, cell_free.covariances)
        >>> tg.network.PartialMMSECombiner()(sent, cell_free.covariances, estimate).shape == sent.channel.shape
        True
    """

    def forward(self, sent: Transmission, covariances: Covariances, estimate: Estimate) -> Tensor:
        check_type("sent", sent, Transmission)
        known = Knowledge.of(sent.blocks, covariances, estimate)
        return partial_vectors(sent, known, each_error(sent.blocks, estimate)).to(estimate.channel.dtype)


class LocalMMSECombiner(_ClusterCombiner):
    """MMSE at each station alone, and large-scale fading decoding: weights for their outputs that all blocks share.

    The weights are ``a = (Σᵢ E[gᵢ] E[gᵢ]ᴴ + D)⁻¹ E[g]``, for each user's gains ``g`` behind the cluster's combiners
    and the variances ``D`` of their outputs. The means are taken over the given blocks, from the estimates.

    The signature and ``partners`` are those of `CentralMMSECombiner`. The result includes the weights.

    Reference:
        Demir, Björnson and Sanguinetti, *Foundations of User-Centric Cell-Free Massive MIMO*, distributed operation.

    Example:
        >>> sent = cell_free.sample(50, generator)
        >>> estimate = tg.ImprovedMMSEFilter().posterior(sent.blocks, cell_free.covariances)
        >>> tg.network.LocalMMSECombiner()(sent, cell_free.covariances, estimate).shape == sent.channel.shape
        True
    """

    def forward(self, sent: Transmission, covariances: Covariances, estimate: Estimate) -> Tensor:
        return self._with(local_vectors, sent, covariances, estimate)
