"""The symbols of the cell's users, once their channels are estimated."""

import torch
from torch import Tensor

from ..core.constellations import Constellation
from ..linalg.basics import diagonal, hermitian, identity, inverse
from .decisions import CANDIDATES, MARGIN
from .whitened import Expected, Whitened


def combined(matched: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """The MMSE outputs ``(..., K, U)`` and their error ``(..., K, K)``, from ``Ĝᴴ Q⁻¹ Y`` and ``Ĝᴴ Q⁻¹ Ĝ``."""
    error = inverse(hermitian(overlap) + identity(overlap))
    return error @ matched.to(error.dtype), error


def _decided(name: str, output: Tensor, error: Tensor) -> Tensor:
    """The posterior means of the symbols behind the MMSE ``output``, once its bias is removed."""
    gain = (1 - diagonal(error)[..., None]).clamp(MARGIN, 1 - MARGIN)
    received, variance = output / gain, (1 - gain) / gain
    if name != "auto":
        return Constellation.named(name).soft_decisions(received, variance)[0]
    candidates = [Constellation.named(x) for x in CANDIDATES]
    best = torch.stack([x.log_likelihood(received.detach(), variance.detach()) for x in candidates]).argmax(0, True)
    return torch.stack([x.soft_decisions(received, variance)[0] for x in candidates]).take_along_dim(best, 0)[0]


def detect(name: str, channel: Tensor, data: Tensor, rest: Expected) -> Tensor:
    """The posterior means ``(..., T, K, U)`` of the symbols in ``data``, for the ``channel`` ``(..., T, K, N)``.

    The interference has the covariance ``rest`` on average. The residual of a first MMSE detection shows the
    interference of this block, and a second detection suppresses that.
    """
    dtype, data = data.dtype, data.to(channel.dtype)
    matched = rest.filters(channel)
    first = _decided(name, *combined(matched @ data, matched @ channel.mT))
    block = Whitened((data - channel.mT @ first).to(dtype), rest)
    white = block.white(channel)
    overlap = white.conj() @ white.mT
    size = 1 + data.shape[-1] / rest.antennas.to(dtype.to_real())
    return _decided(name, *combined(size * (white.conj() @ block.data + overlap @ first.to(dtype)), size * overlap))
