"""What has been learnt about the users and the interference of a wideband station."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.protocol import CallableValue
from ..core.versions import check_stamp, stamp
from ..linalg.basics import squared
from . import delays

TENSORS = ("beams", "power", "count", "offset", "doppler", "background", "weights", "samples")


class Covariances(CallableValue):
    """Each user's power over beams, delays and Doppler, and the interference. `LikelihoodCovariance` makes one.

    A user's channel is a sum of independent paths, one for each of ``A`` beams and ``D`` delays. The values are in
    double precision, and in the units of the signals.

    Attributes:
        beams: ``(..., K, N, A)``: steering vectors, or with no array the generalised eigenvectors.
        power: ``(..., K, A, D)``, of each path.
        count: the number of observations ``(..., K, A, D)`` that each power rests on.
        offset: each user's frequency offset ``(..., K)`` in Hz. It is 0 if the pilots lie on one symbol.
        doppler: its rms Doppler spread ``(..., K)`` in Hz. It is 0 if the pilots lie in one burst.
        background: the covariance ``(..., 24, N, N)`` of all else that is received, on every 24th subcarrier.
        weights: how the interference of one slot follows from its residuals and the background.
        samples: the number of elements ``(..., 24)`` that the background rests on.

    Example:
        >>> fit = tg.ofdm.LikelihoodCovariance()(slots.grid)
        >>> fit.channel.shape, fit.delay_profile.shape == (4, len(fit.delays))
        (torch.Size([4, 8, 8]), True)
        >>> tg.ofdm.Covariances.from_state_dict(fit.state_dict())
        Covariances(batch=(), K=4, N=8, F=72, beams=8, delays=36)
    """

    def __init__(self, spacing: float, subcarriers: int, **tensors: Tensor) -> None:
        self.spacing, self.subcarriers = spacing, subcarriers
        self.beams, self.power, self.count = tensors["beams"], tensors["power"], tensors["count"]
        self.offset, self.doppler = tensors["offset"], tensors["doppler"]
        self.background, self.weights, self.samples = tensors["background"], tensors["weights"], tensors["samples"]

    def __repr__(self) -> str:
        *batch, users, antennas, beams = self.beams.shape
        sizes = f"K={users}, N={antennas}, F={self.subcarriers}, beams={beams}, delays={self.power.shape[-1]}"
        return f"Covariances(batch={tuple(batch)}, {sizes})"

    @property
    def channel(self) -> Tensor:
        """Each user's covariance over the antennas on any one element, ``(..., K, N, N)``."""
        return (self.beams * self.power.sum(-1)[..., None, :]) @ self.beams.mH

    @property
    def delays(self) -> Tensor:
        """The delays ``(D,)`` in seconds."""
        steps = delays.steps(self.subcarriers, self.power.device)
        return steps.to(torch.float64) / (delays.SPAN * len(steps) * self.spacing)

    @property
    def delay_profile(self) -> Tensor:
        """Each user's power at each delay, as a mean over the antennas, ``(..., K, D)``."""
        return (self.power * squared(self.beams).mean(-2)[..., None]).sum(-2)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers for ``torch.save``, with the version of their format."""
        tensors = {name: getattr(self, name).detach().clone() for name in TENSORS}
        return stamp("wideband") | {"spacing": self.spacing, "subcarriers": self.subcarriers} | tensors

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Covariances":
        """The inverse of `state_dict`."""
        check_stamp("wideband", state)
        if missing := [name for name in ("spacing", "subcarriers", *TENSORS) if name not in state]:
            raise ValueError(f"state lacks {', '.join(missing)}; it needs all that state_dict gave.")
        return cls(state["spacing"], state["subcarriers"], **{name: state[name] for name in TENSORS})
