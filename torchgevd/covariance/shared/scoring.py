"""A step of Fisher scoring on the likelihood of the pilot slots, which the joint fits share."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import congruence, hermitian, identity, inverse, ratio, trace
from ...linalg.gram import gram
from ...model.covariances import Covariances
from ...model.gains import error_covariance
from ...model.paper import mmse_gain
from ...model.slots import ROUNDING, SlotModel
from .observations import Fit, Observations
from .shrinkage import clear_modes

# One step from a consistent start is efficient. The others are for a start into which a strong user has leaked.
STEPS = 3


class JointFit(NamedTuple):
    """The result of a fit on the slots.

    Attributes:
        fit: its terms.
        missed: what it is expected to miss of each ``θ``, ``(..., K, N, N)``.
        noise: the noise of each user's last view, ``(..., K, N, N)``.
        spectrum: the generalised eigenvalues of that view against its noise, ``(..., K, N)``.
    """

    fit: Fit
    missed: Tensor
    noise: Tensor
    spectrum: Tensor

    def covariances(self, seen: Observations, **details: Any) -> Covariances:
        """The result as users get it."""
        expected, rank = self.fit.own + self.missed, clear_modes(self.spectrum, seen.samples[..., None])
        return seen.covariances(
            self.fit, Fit(expected, self.fit.background), spectrum=self.spectrum, rank=rank, **details
        )


class Views(NamedTuple):
    """Each user's slots with the cell's other senders cancelled, as far as the current fit allows.

    They act as samples of covariance ``θₖ + noise``. Equating that to ``sample`` is a step of Fisher scoring.

    Attributes:
        sample, noise: ``(..., K, N, N)``.
        background: ``B`` after one step of expectation maximisation, ``(..., N, N)``.
    """

    sample: Tensor
    noise: Tensor
    background: Tensor


def views(model: SlotModel, fit: Fit) -> Views:
    """Look at the slots through ``fit``. This is the costly part of a step.

    With ``A`` the mean of ``C⁻¹`` and ``X`` the mean of ``C⁻¹ z zᴴ C⁻¹`` over a user's slots, the likelihood is
    stationary in its ``θ`` where ``X = A``. The view is ``sample = A⁻¹ X A⁻¹`` and ``noise = A⁻¹ - θ``.

    Reference:
        T. W. Anderson, "Asymptotically efficient estimation of covariance matrices with linear structure", 1973.
    """
    own, background = fit
    solution, blocks = model.solve(own, background, inverses=True), model.blocks
    counts = (model.weights != 0).sum(-2)[..., None, None]
    solved = solution.vectors.unflatten(-2, (len(blocks), blocks.pilots))
    mine = (blocks.of_users(solved) * model.relative_power().sqrt()[..., None]).transpose(-3, -2)
    # A user with no slots gets a view that agrees with the fit.
    absent, empty = counts[..., 1:, :, :] == 0, identity(background)
    covariance = inverse(torch.where(absent, empty, ratio(solution.inverses, counts)[..., 1:, :, :]))
    covariance = torch.where(absent, own + background[..., None, :, :], covariance)
    sample = congruence(covariance, ratio(gram(mine.mT[..., None, :, :]), counts[..., 1:, :, :])) + absent * covariance
    gradient = (gram(solved.mT) - solution.inverses[..., 0, :, :]) / counts[..., 0, :, :]
    return Views(sample, hermitian(covariance - (1 - ROUNDING) * own), background + congruence(background, gradient))


def predicted_nmse(own: Tensor, noise: Tensor) -> Tensor:
    """The NMSE ``(..., K)`` that the MMSE filter would have in a view, if the fit ``own`` were exact."""
    return ratio(
        error_covariance(mmse_gain(own, own + noise, regular=True), own, noise, diagonal=True).sum(-1), trace(own)
    )
