"""What the stations of a network know of a transmission's channels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.arguments import check_type
from ..linalg.basics import concatenate, hermitian
from ..linalg.first_order import recomputed
from ..linalg.singular import null_fill
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from .rates import CHUNK, _at_data_power, unexplained


class Knowledge(NamedTuple):
    """The estimates, and the covariance of all else that each station receives.

    Attributes:
        gains: ``Ĝ = √p ĥ`` ``(L, T, K, N)``.
        rest: ``Z = B + Σ p E`` ``(L, T or 1, N, N)``.
    """

    gains: Tensor
    rest: Tensor

    @classmethod
    def of(cls, blocks: Blocks, covariances: Covariances, estimate: Estimate) -> "Knowledge":
        check_type("covariances", covariances, Covariances)
        check_type("estimate", estimate, Estimate)
        gains = _at_data_power(blocks, estimate.channel)
        background = hermitian(covariances.background.to(torch.complex128))
        background = background + null_fill(background)
        if estimate.has_constant_error:
            return cls(gains, unexplained(background, blocks.powers()[1], estimate))
        step = max(1, CHUNK // (gains[..., 0, :, :].numel() * blocks.antennas))
        spans = (slice(start, start + step) for start in range(0, len(blocks), step))
        parts = (recomputed(unexplained, background, blocks[at].powers()[1], estimate[at]) for at in spans)
        return cls(gains, concatenate(parts, len(blocks), dim=-3))
