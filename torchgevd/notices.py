"""Warnings about the data."""

import warnings

from torch import Tensor


class EstimationWarning(UserWarning):
    """The data could not determine part of a result, or something was regularised without being asked."""


def notify(name: str, message: str) -> None:
    """Warn by name. All messages come from this one line, so Python's default filter shows each of them once."""
    warnings.warn(f"{name}: {message}", EstimationWarning, stacklevel=1)


def flagged(mask: Tensor) -> list[int]:
    """The positions on the last axis where ``mask`` is set in any batch item."""
    return [] if mask.is_meta else mask.reshape(-1, mask.shape[-1]).any(0).nonzero().flatten().tolist()
