"""The channels' means, which users who stand still have, and so does a line of sight of constant phase.

The fits assume that the products of different users' channels average to zero, which those of their means do not. So
the means are estimated by regressing the slots on who sent them, the residual is fitted, and each mean ``μ`` is added
to the result as the covariance ``μ μᴴ``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.notices import SURPRISE
from ...linalg.basics import diagonal, hermitian, identity, inverse, masked_median, outer, ratio, scale, squared, trace
from ...linalg.gram import gram
from ...linalg.singular import RESOLUTION
from ...linalg.spectrum import Spectrum
from ...model.blocks import Blocks
from ...model.covariances import Covariances
from ...model.moments import amplitudes
from ...model.statistics import Statistics, group_sums, mean_weight, moments_of

# A slot whose residual has more than this many times the median energy is weighted down. A strong user of another cell
# makes such slots, and its chance collisions would otherwise hide the part of a mean that lies in its direction.
OUTLIER = 2.0
REWEIGHTINGS = 4  # Each squares the share of an interferer that is left, so this many remove one of any strength.


def _inverse_at(stations: Tensor, products: Tensor) -> Tensor:
    """``(Dᵀ D)⁻¹`` at the ``stations`` ``(...)``, and the identity elsewhere and for users who never send."""
    products = torch.where(stations[..., None, None], products, identity(products))
    return inverse(products + torch.diag_embed(diagonal(products) == 0))


class Means(NamedTuple):
    """The regression of the slots on their `amplitudes`. It is zero at stations whose channels have no means.

    Attributes:
        values: the other cells' mean, which all slots hold alike, and each user's ``√P h``, ``(..., 1 + K, N)``.
        variance: of each one's error, divided by the variance of a slot, ``(..., 1 + K)``.
        share: of the slots whose first moments were kept, ``(...)``.
        residual: that variance of a slot ``(..., N, N)``, if the slots were weighted.
    """

    values: Tensor
    variance: Tensor
    share: Tensor
    residual: Tensor | None = None

    @classmethod
    def of(cls, statistics: Statistics, has_means: Tensor) -> "Means":
        """The least-squares means at the stations ``has_means`` ``(...)``."""
        moments = moments_of(statistics)
        design = moments.design[..., 0, :, :]
        covered = ratio(design[..., 0, 0], statistics.pilots * statistics.block_count)
        spread = _inverse_at(has_means, design)
        values = scale(has_means, (spread + 0j) @ moments.first[..., 0, :, :])
        return cls(values, diagonal(spread) * mean_weight(statistics)[..., None], covered)

    def reweighted(self, blocks: Blocks, has_means: Tensor) -> "Means":
        """The means again, by iteratively reweighted least squares on the slots, with little weight on loud ones.

        Reference:
            R. A. Maronna, "Robust M-estimators of multivariate location and scatter", 1976.
        """
        slots, design, values = blocks.slots().flatten(-3, -2), amplitudes(blocks).flatten(-3, -2), self.values
        floor = RESOLUTION * squared(slots).sum(-1).mean(-1, keepdim=True)
        for _ in range(REWEIGHTINGS):
            energy = squared(slots - (design + 0j) @ values).sum(-1)
            limit = OUTLIER * masked_median(energy, energy >= 0) + floor
            weight = (limit / torch.maximum(energy, limit))[..., None]
            influence = _inverse_at(has_means, design.mT @ (weight * design)) @ (weight * design).mT
            values = scale(has_means, (influence + 0j) @ slots)
        residual = gram((weight * (slots - (design + 0j) @ values))[..., None]) / weight.square().sum(-2, keepdim=True)
        return Means(values, influence.square().sum(-1), self.share, residual)

    def removed_from_statistics(self, statistics: Statistics) -> tuple[Statistics, Tensor]:
        """The statistics with the means taken out of the users' and the idle slots, and ``Σ z zᴴ`` of all residuals."""
        means, moments = self.values[..., None, :, :], moments_of(statistics)
        fitted = hermitian((2 * moments.first - (moments.design + 0j) @ means).mT @ means.conj())
        residual = group_sums(statistics) - fitted
        of_all, of_users, of_idle = residual[..., 0, :, :], residual[..., 1:-1, :, :], residual[..., -1, :, :]
        return statistics._with(pilot_sum=of_users, idle_sum=of_idle), of_all

    def removed_from_blocks(self, blocks: Blocks) -> Blocks:
        """The blocks with the means taken out of their pilots, in double precision."""
        slots = (amplitudes(blocks) + 0j) @ self.values[..., None, :, :]
        blocks = blocks.to(torch.complex128)
        return blocks._with(pilot=blocks.pilot - slots.mT @ blocks.codebook / math.sqrt(blocks.pilots))

    def shrunk(self, precision: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each mean's MMSE estimate ``(..., 1 + K, N)``, the covariance of its error, and whether it is significant.

        ``precision`` is that of a slot's residual, in ``size`` dimensions. The prior is white, with the mean's own
        power, which removes the part of a jammer that the regression left in it. That would also remove a user who lies
        in an interferer's direction, so in each eigenmode the prior gains the energy that chance does not explain.
        """
        spectrum, size = Spectrum(precision), size[..., None]
        # Rounding in the eigenvectors would give a dead antenna a tiny power, and the filters would take it for alive.
        modes = spectrum.live_vectors() * (diagonal(precision) > 0)[..., None]
        information = ratio(spectrum.live_values().clamp(min=0)[..., None, :], self.variance[..., None])
        observed = self.values @ modes.conj()
        energy = information * squared(observed)  # Chance alone makes each of these exponential, with a mean of 1.
        excess = (energy.sum(-1) - size).clamp(min=0)
        power = ratio(excess, information.sum(-1))[..., None]
        # That power is mostly the one in the quietest directions. A scoring step weights all visible ones alike.
        weight = information / (1 + power * information).square()
        visible = ratio((weight * (energy - 1)).sum(-1), (weight * information).sum(-1))[..., None]
        snr = torch.maximum(power, visible) * information + (energy - SURPRISE).clamp(min=0)
        error = (modes[..., None, :, :] * ratio(snr / (1 + snr), information)[..., None, :]) @ modes.mH[..., None, :, :]
        return (snr / (1 + snr) * observed) @ modes.mT, hermitian(error), excess > SURPRISE * size.sqrt()

    def added_to(self, fit: Covariances, precision: Tensor, size: Tensor, statistics: Statistics) -> Covariances:
        """``fit`` with ``μ μᴴ`` added for each mean, once it is `shrunk`."""
        means, error, significant = self.shrunk(precision, size)
        pilots, power, activity = statistics.pilots, statistics.power, statistics.activity
        terms = scale(self.share[..., None], outer(means))
        users, others = terms[..., 1:, :, :] / pilots, terms[..., 0, :, :]

        # What a jammer hid of a mean is still part of the channel, and so of the stated error.
        truth, hidden = fit.expected, scale(self.share[..., None], error[..., 1:, :, :]) / pilots
        expected = truth and truth._with(channel=truth.channel + users + hidden, background=truth.background + others)
        result = fit._with(channel=fit.channel + users, background=fit.background + others, expected=expected)

        assert fit.pilot is not None and fit.total is not None
        in_total = others + scale(activity * power, users).sum(-3)
        in_pilot = in_total[..., None, :, :] + scale((pilots - activity) * power, users)
        result = result._with(pilot=fit.pilot + in_pilot, total=fit.total + in_total)
        if fit.weights is not None and "zero" in fit.weights:
            # A user with a significant mean is audible, even if the rest of its channel was set to zero.
            of_mean = ratio((significant * squared(means).sum(-1))[..., 1:] / pilots, trace(result.channel)).detach()
            weights = {name: (1 - of_mean.float()) * x for name, x in fit.weights.items()}
            result = result._with_stats(weights=weights | {"lasting": of_mean.float()})
        return result
