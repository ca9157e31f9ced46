"""What the stations of a network know of a transmission's channels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..analysis.rates import ERROR_BUDGET, at_data_power, disturbance_covariance
from ..core.arguments import check_type
from ..core.memory import check_memory
from ..linalg.basics import concatenate, hermitian, scale
from ..linalg.first_order import recomputed
from ..linalg.parts import part_size
from ..linalg.singular import null_fill
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate


class Knowledge(NamedTuple):
    """The estimates, and the covariance of all else that each station receives.

    Attributes:
        gains: ``Ĝ = √p ĥ`` ``(L, T, K, N)``.
        disturbance: ``Z = B + Σ p E`` ``(L, T or 1, N, N)``: the background plus the estimation errors.
    """

    gains: Tensor
    disturbance: Tensor

    @classmethod
    def of(cls, blocks: Blocks, covariances: Covariances, estimate: Estimate) -> "Knowledge":
        check_type("covariances", covariances, Covariances)
        check_type("estimate", estimate, Estimate)
        gains = at_data_power(blocks, estimate.channel)
        background = hermitian(covariances.background.to(torch.complex128))
        background = background + null_fill(background)
        if estimate.has_constant_error:
            return cls(gains, disturbance_covariance(background, blocks.powers()[1], estimate))
        step = part_size(gains[..., 0, :, :].numel() * blocks.antennas, gains.device, ERROR_BUDGET)
        spans = (slice(start, start + step) for start in range(0, len(blocks), step))
        parts = (recomputed(disturbance_covariance, background, blocks[at].powers()[1], estimate[at]) for at in spans)
        return cls(gains, concatenate(parts, len(blocks), dim=-3))


def each_error(blocks: Blocks, estimate: Estimate) -> Tensor:
    """Each user's term ``p E`` of the disturbance, ``(L, T or 1, K, N, N)``."""
    needed = estimate[:1] if estimate.has_constant_error else estimate
    check_memory(3 * needed.channel.numel() * blocks.antennas, blocks=len(blocks), antennas=blocks.antennas)
    return scale(blocks.powers()[1], needed.to(torch.complex128).error_covariance())
