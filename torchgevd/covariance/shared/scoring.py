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
from .angular_grid import AngularGrid
from .observations import Fit, Observations
from .shrinkage import significant_modes


class JointFit(NamedTuple):
    """The result of a fit on the slots.

    Attributes:
        fit: its terms.
        missed: the part of each true ``θ`` that the fit is expected to lack, ``(..., K, N, N)``.
        step: its last `ScoringStep`.
        spectrum: the generalised eigenvalues of that step's ``sample`` against its ``noise``, ``(..., K, N)``.
        grid: the directions of an angular fit.
    """

    fit: Fit
    missed: Tensor
    step: "ScoringStep"
    spectrum: Tensor
    grid: AngularGrid | None = None

    def covariances(self, observations: Observations, **stats: Any) -> Covariances:
        """The fit as `Covariances`."""
        expected = Fit(self.fit.own + self.missed, self.fit.background)
        rank = significant_modes(self.spectrum, observations.samples[..., None])
        return observations.covariances(self.fit, expected, spectrum=self.spectrum, rank=rank, **stats)


class ScoringStep(NamedTuple):
    """The sample covariance of each user's slots, with the cell's other senders cancelled as far as a fit allows.

    ``sample`` has the expectation ``θₖ + noise``, and ``sample - noise`` is ``θₖ`` after a step of Fisher scoring.

    Attributes:
        slots: those slots ``(..., K, T, N)``, which are zero where the user is silent.
        sample, noise: ``(..., K, N, N)``.
        background: ``B`` after one step of expectation maximisation, ``(..., N, N)``.
    """

    slots: Tensor
    sample: Tensor
    noise: Tensor
    background: Tensor


def scoring_step(model: SlotModel, fit: Fit) -> ScoringStep:
    """The step from ``fit``. It inverts one matrix for each set of senders, which is most of a joint fit's cost.

    With ``A`` the mean of ``C⁻¹`` and ``X`` the mean of ``C⁻¹ z zᴴ C⁻¹`` over a user's slots, the likelihood is
    stationary in its ``θ`` where ``X = A``. That gives ``sample = A⁻¹ X A⁻¹`` and ``noise = A⁻¹ - θ``.

    Reference:
        T. W. Anderson, "Asymptotically efficient estimation of covariance matrices with linear structure", 1973.
    """
    own, background = fit
    solution, blocks = model.solve(own, background, inverses=True), model.blocks
    # Along the axis of the terms, 0 is the background and 1: are the users.
    counts = (model.weights != 0).sum(-2)[..., None, None]
    solved = solution.vectors.unflatten(-2, (len(blocks), blocks.pilots))
    of_users = (blocks.of_users(solved) * model.relative_power().sqrt()[..., None]).transpose(-3, -2)
    # A user with no slots gets a sample that agrees with the fit.
    absent, empty = counts[..., 1:, :, :] == 0, identity(background)
    # Below, `covariance` is A⁻¹, and `slots` are A⁻¹ C⁻¹ z.
    covariance = inverse(torch.where(absent, empty, ratio(solution.inverses, counts)[..., 1:, :, :]))
    covariance = torch.where(absent, own + background[..., None, :, :], covariance)
    slots = of_users @ covariance.mT
    sample = ratio(gram(slots.mT[..., None, :, :]), counts[..., 1:, :, :]) + absent * covariance
    # The step of expectation maximisation is B + B (X - A) B, with X and A as means over all slots.
    gradient = (gram(solved.mT) - solution.inverses[..., 0, :, :]) / counts[..., 0, :, :]
    noise = hermitian(covariance - (1 - ROUNDING) * own)
    return ScoringStep(slots, sample, noise, background + congruence(background, gradient))


def predicted_nmse(own: Tensor, noise: Tensor) -> Tensor:
    """The NMSE ``(..., K)`` that the MMSE filter would have in this ``noise``, if the fit ``own`` were exact."""
    gain = mmse_gain(own, own + noise, regular=True)
    return ratio(error_covariance(gain, own, noise, diagonal=True).sum(-1), trace(own))
