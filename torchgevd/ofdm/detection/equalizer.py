"""Soft cancellation and MMSE equalisation of all users on every element.

`match` reduces the antennas to a ``K×K`` Gram matrix, and `equalize` separates the users on that alone. Both take
each symbol's ``mean`` and ``variance`` ``(..., T, K, S, F)``: a pilot is a mean with no variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.basics import double, identity, inverse_root, ratio, scale, squared, trace
from ...linalg.pencil import Pencil
from ..estimate import Estimate
from ..grid import fold

TRACY_WIDOM = 2.0  # The largest eigenvalue of complex noise passes this point of its law once in 10,000 times.


class Matched(NamedTuple):
    """``Hᴴ Q⁻¹ H`` ``(K, K, ..., T, S, F)`` and ``Hᴴ Q⁻¹ y`` ``(K, ..., T, S, F)``.

    ``interference`` ``(..., T, S or 1, G, N, N)`` is ``Q`` without the channels' error.
    """

    gram: Tensor
    signal: Tensor
    interference: Tensor


def in_groups(x: Tensor) -> Tensor:
    """``(..., K, N, S, F)`` as ``(..., S, G, 12, K, N)``, with zeros after the last subcarrier."""
    x = x.movedim((-4, -3), (-2, -1))
    if short := -x.shape[-3] % Estimate.group_size:
        x = pad(x, (0, 0, 0, 0, 0, short))
    return x.unflatten(-3, (-1, Estimate.group_size))


def with_rounding(noise: Tensor, signal: Tensor | float = 0.0) -> Tensor:
    """``noise`` plus the rounding of itself and of a ``signal``'s power, which keeps what follows from it definite."""
    number = torch.finfo(noise.dtype)
    return noise + scale(number.eps * (2 * trace(noise) + signal) + number.tiny, identity(noise))


def unforeseen(excess: Tensor, predicted: Tensor, counts: Tensor) -> Tensor:
    """The interference ``(..., G, N, N)`` that a symbol holds beyond what is predicted for it.

    ``predicted`` is the covariance and ``excess`` the sample covariance less that, both summed over the ``counts``
    ``(G,)`` subcarriers of each group. About ``N`` groups are pooled, and the modes of their pencil count as far as
    they pass the largest eigenvalue that chance gives (I. M. Johnstone, "On the distribution of the largest
    eigenvalue in principal components analysis", 2001).
    """
    groups, antennas = predicted.shape[-3], predicted.shape[-1]
    windows = max(1, groups // antennas)
    window = torch.arange(groups, device=counts.device) * windows // groups
    samples = counts.new_zeros(windows).index_add(0, window, counts).double()[:, None]
    excess, predicted = (
        double(x.new_zeros(*x.shape[:-3], windows, antennas, antennas).index_add(-3, window, x)) / samples[..., None]
        for x in (excess, predicted)
    )
    root = samples.sqrt() + math.sqrt(antennas)
    edge = root * (root + TRACY_WIDOM * (samples.rsqrt() + antennas**-0.5) ** (1 / 3)) / samples
    pencil = Pencil(predicted + excess, predicted)
    above = (pencil.values > edge).double()
    return pencil.map(above * (pencil.values - edge), above)[..., window, :, :]


def match(received: Tensor, estimate: Estimate, interference: Tensor, mean: Tensor, variance: Tensor) -> Matched:
    """Whiten by the ``interference`` ``(..., T, S or 1, G, N, N)``, the channels' error and what neither foresees."""
    subcarriers, size = received.shape[-1], Estimate.group_size
    counts = (subcarriers - torch.arange(0, subcarriers, size, device=received.device)).clamp(max=size)
    rows = in_groups(torch.cat([estimate.channel, received[..., None, :, :, :]], -4)).contiguous()
    channel, y = rows[..., :-1, :], rows[..., -1, :]

    error = (estimate.error_variance * (squared(mean) + variance)[..., None, :, :]).sum(-4, keepdim=True)
    error = in_groups(error).sum((-3, -2)) / counts[:, None]
    signal = torch.view_as_real(y).square().sum((-3, -2, -1)) / counts
    noise = with_rounding(interference + torch.diag_embed(error), rows.shape[-2] * signal)

    mean, variance = (in_groups(x[..., None, :, :]) for x in (mean, variance))
    residual = y - (channel * mean).sum(-2)
    data = (channel * variance).flatten(-3, -2).mT @ channel.flatten(-3, -2).conj()
    predicted = data + scale(counts, noise)
    sudden = unforeseen(residual.mT @ residual.conj() - predicted, predicted, counts)

    white = (rows.flatten(-3, -2) @ inverse_root(noise + sudden).to(rows.dtype).mT).view(rows.shape)
    products = (white[..., :-1, :].conj() @ white.mT).flatten(-4, -3)[..., :subcarriers, :, :]
    products = products.movedim((-2, -1), (0, 1)).contiguous()
    return Matched(
        products[:, :-1], products[:, -1], interference + sudden.to(rows.dtype) if sudden.any() else interference
    )


def _inverse(matrix: Tensor) -> Tensor:
    """The inverse of ``(K, K, ...)`` by Gauss-Jordan with no pivoting: LAPACK is slow on many tiny matrices."""
    for j in range(len(matrix)):
        pivot = 1 / matrix[j, j].real
        row, column = matrix[j] * pivot, matrix[:, j]
        matrix = matrix.addcmul(column[:, None], row, value=-1)
        matrix[j], matrix[:, j] = row, -column * pivot
        matrix[j, j] = pivot
    return matrix


def _filters(gram: Tensor, variance: Tensor) -> Tensor:
    """``A = (I + G V)⁻¹`` ``(K, K, ...)``, with each row divided by its entry on the diagonal."""
    system = gram * variance.movedim(-3, 0)
    system.diagonal().add_(1)
    inverse = _inverse(system)
    return inverse / inverse.diagonal().real.movedim(-1, 0)[:, None]


def equalize(matched: Matched, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Each symbol's likelihood, as `Constellation` takes it, with the other users' symbols taken as Gaussian.

    With the ``A`` of `_filters`, its precision is ``(A G)ₖₖ``, and its matched output ``(A (z - G m))ₖ`` plus the
    precision times ``mₖ``. Neither depends on the user's own ``mₖ`` and ``vₖ``.
    """
    (gram, signal, _), mean = matched, mean.movedim(-3, 0)
    filters = _filters(gram, variance)
    precision = (filters * gram.conj()).real.sum(1).clamp(min=0)
    output = (filters * (signal - (gram * mean).sum(1))).sum(1) + precision * mean
    return output.movedim(0, -3), precision.movedim(0, -3)


def crosstalk(matched: Matched, prior_variance: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Symbols ``u`` ``(..., T, K, S, F)`` such that ``Σ h u`` is the noise that went into other users' decisions.

    The posterior ``mean`` of user ``k`` correlates with the noise by ``vₖ Σⱼ Aₖⱼ* hⱼ``, by Stein's lemma. A fit to
    these means allows for the term ``j = k`` by their ``variance``. The others would mix the users' channels, most of
    all where those are alike. They are spread over each group of each symbol in proportion to the means.
    """
    leaks = _filters(matched.gram, prior_variance).conj() * variance.movedim(-3, 0)[:, None]
    leaks.diagonal().zero_()
    mean = mean.movedim(-3, 0)[:, None]
    shares = ratio(fold(leaks).sum(-1), fold(squared(mean)).sum(-1))
    return (shares[..., None] * fold(mean)).sum(0).flatten(-2)[..., : mean.shape[-1]].movedim(0, -3)
