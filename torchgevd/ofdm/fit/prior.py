"""What is assumed of each user's channel before its pilots are looked at."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import ratio, reciprocal, scale, squared, trace
from .beams import eigh


class Prior(NamedTuple):
    """Each user's power over delays and over beams, and its motion. The two spectra are independent.

    It is in double precision, and in the units of an `Observation`.

    Attributes:
        profile: the power ``(B, K, D)`` of each delay at one antenna.
        beams: ``(B, K, N, A)``: an array's steering vectors, which stay, or else ``N`` eigenvectors, which are learnt.
        spectrum: the power ``(B, K, A)`` of each beam, scaled so that `covariance` has the trace ``N``.
        offset, spread: ``(B, K)``, as in `motion`.
        shift: ``(B, K)``, up to half a step, by which all of a user's delays are later, to meet its strongest path.
    """

    profile: Tensor
    beams: Tensor
    spectrum: Tensor
    offset: Tensor
    spread: Tensor
    shift: Tensor

    @property
    def covariance(self) -> Tensor:
        """``R`` ``(B, K, N, N)``."""
        return (self.beams * self.spectrum[..., None, :]) @ self.beams.mH

    @property
    def power(self) -> Tensor:
        """Each user's power ``(B, K)`` at one antenna."""
        return self.profile.sum(-1)

    @property
    def has_array(self) -> bool:
        """Whether the beams are fixed."""
        return self.beams.shape[-1] != self.beams.shape[-2]

    def with_spectrum(self, spectrum: Tensor) -> tuple["Prior", Tensor]:
        """The prior with this ``spectrum``, and the factor ``(B, K)`` that had to be taken out of it."""
        power = (spectrum * squared(self.beams).mean(-2)).sum(-1)
        return self._replace(spectrum=ratio(spectrum, power[..., None])), power

    def isotropic(self) -> "Prior":
        """The prior with equal power on all beams."""
        return self.with_spectrum(torch.ones_like(self.beams.real[..., 0, :]))[0]

    def with_covariance(self, covariance: Tensor) -> tuple["Prior", Tensor]:
        """The same for a ``covariance``, whose eigenvectors become the beams."""
        power = trace(covariance) / covariance.shape[-1]
        spectrum, beams = eigh(scale(reciprocal(power), covariance))
        return self._replace(beams=beams, spectrum=spectrum), power

    def towards(self, other: "Prior", share: Tensor) -> "Prior":
        """The mixture in which the ``other`` has the ``share`` ``(B, K)``. With an array, both have the same beams."""
        # The directions are mixed by their power, so that a user whom one of the two has not heard keeps the other's.
        mine, theirs = (1 - share) * self.power, share * other.power
        if self.has_array:
            mixed = self.with_spectrum(mine[..., None] * self.spectrum + theirs[..., None] * other.spectrum)[0]
        else:
            mixed = self.with_covariance(scale(mine, self.covariance) + scale(theirs, other.covariance))[0]
        return mixed._replace(
            profile=torch.lerp(self.profile, other.profile, share[..., None]),
            offset=torch.lerp(self.offset, other.offset, share),
            spread=torch.lerp(self.spread, other.spread, share),
        )
