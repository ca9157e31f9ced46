"""Shrinking the sample covariances toward their diagonals."""

import torch
from torch import Tensor

from ...linalg.basics import diagonal, identity, ratio, squared
from ...linalg.checks import any_or_assert
from ...linalg.singular import TOLERANCE
from ...model.statistics import Statistics

Regularizer = float | Tensor | str | None


def checked_regularizer(regularizer: Regularizer) -> Regularizer:
    """``regularizer``, after checking that it is ``None``, ``"auto"`` or one weight from 0 to 1."""
    if isinstance(regularizer, Tensor):
        valid = regularizer.numel() == 1 and not regularizer.is_complex()
        message = "regularizer needs one number from 0 to 1."
        valid = valid and not any_or_assert(~((regularizer >= 0) & (regularizer <= 1)), message)
    else:
        valid = regularizer in (None, "auto") or (isinstance(regularizer, int | float) and 0 <= regularizer <= 1)
    if not valid:
        raise ValueError(f"regularizer is {regularizer!r}; it needs one number from 0 to 1, 'auto' or None.")
    return regularizer


def auto_weight(statistics: Statistics) -> Tensor:
    """``ρ`` for ``"auto"``, ``(...)``, from the share of sampling noise in ``R_pilot - R_all`` off its diagonal.

    A Gaussian sample covariance has ``var(Rᵢⱼ) = Rᵢᵢ Rⱼⱼ / T``. The share itself would minimise the squared error of
    the matrix, but regularises too little for a matrix that will be inverted, so its square root is used.
    """
    pilot = statistics.pilot
    power = diagonal(pilot)
    products = power[..., :, None] * power[..., None, :] * (1 - identity(pilot.real))
    noise = ratio((products > 0).sum((-2, -1)), statistics.effective_count)
    energy = ratio(squared(pilot - statistics.total[..., None, :, :]), products).sum((-2, -1))
    return ratio(noise.sum(-1), energy.sum(-1)).clamp(TOLERANCE, 1).sqrt()


def regularized(statistics: Statistics, regularizer: Regularizer) -> Statistics:
    """The statistics with ``(1 - ρ) R + ρ diag(R)`` for every matrix."""
    if checked_regularizer(regularizer) is None:
        return statistics
    if isinstance(regularizer, str):
        weight = auto_weight(statistics)
    else:
        weight = torch.as_tensor(regularizer, dtype=torch.float64, device=statistics.total_sum.device).reshape(())

    def shrink(_: str, x: Tensor) -> Tensor:
        if not x.is_complex():
            return x
        return x - weight.reshape(*weight.shape, *[1] * (x.ndim - weight.ndim)) * x * (1 - identity(x))

    return statistics._with(moments=None).map(shrink)
