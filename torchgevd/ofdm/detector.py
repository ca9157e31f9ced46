"""Soft detection of the users' data, from a grid and an estimate of its channels."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, check_type
from ..core.constellations import Constellation
from ..core.tracing import Module
from .detection.equalizer import equalize, match
from .estimate import Estimate
from .grid import Grid, allocated, fits


class Symbols:
    """What the users send on the elements of a grid: its pilots, and ``bits[k]`` bits in their ``allocation``.

    Attributes:
        free: ``(..., T, S, F)``, the elements that hold no pilot and are not reserved.
        data: ``(..., T, K, S, F)``, those of them on which each user sends.
    """

    def __init__(self, grid: Grid, bits: Sequence[int], allocation: Tensor) -> None:
        taken = (grid.pilots != 0).any(-3)
        self.pilots, self.bits = grid.pilots, bits
        self.free = ~(taken if grid.reserved is None else taken | grid.reserved)
        self.data = allocation & self.free[..., None, :, :]

    def _runs(
        self, output: Tensor, precision: Tensor, prior: Tensor | None
    ) -> Iterator[tuple[Constellation, tuple[Tensor, Tensor, Tensor | None]]]:
        """For each run of users who share a constellation: that, and their part of the three arguments."""
        start = 0
        for bits, run in groupby(self.bits):
            users = slice(start, start + len(list(run)))
            own = None if prior is None or not bits else prior[..., users, :, :, :]
            yield Constellation(bits), (output[..., users, :, :], precision[..., users, :, :], own)
            start = users.stop

    def moments(self, prior: Tensor | None, likelihood: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The mean and variance on all elements, given the bits' ``prior`` and the symbols' ``likelihood``."""
        if prior is None and likelihood is None:
            return self.pilots, self.data.to(self.pilots.real.dtype).expand(self.pilots.shape)
        zero = self.pilots.new_zeros(()).expand(self.pilots.shape)
        likelihood = likelihood or (zero, zero.real)  # A precision of 0 says nothing of the symbols.
        parts = [constellation.moments(*known) for constellation, known in self._runs(*likelihood, prior)]
        mean, variance = (torch.cat(part, -3) for part in zip(*parts, strict=True))
        return torch.where(self.data, mean, self.pilots), variance * self.data

    def llr(self, prior: Tensor | None, likelihood: tuple[Tensor, Tensor]) -> Tensor:
        """The extrinsic LLRs ``(..., T, K, S, F, bits)``, which are zero where there is no bit."""
        parts = [
            constellation.extrinsic(*known, max(self.bits)) for constellation, known in self._runs(*likelihood, prior)
        ]
        return torch.cat(parts, -4) * self.data[..., None]


class Constellations:
    """The constellation of all users, or one for each."""

    def __init__(self, constellation: str | Sequence[str]) -> None:
        self.shared = isinstance(constellation, str) or not isinstance(constellation, Sequence)
        self.bits = [Constellation.named(name).bits for name in ([constellation] if self.shared else constellation)]

    def on(self, grid: Grid, allocation: Any = None) -> Symbols:
        """The users' symbols on ``grid``."""
        check_type("grid", grid, Grid)
        if not self.shared and len(self.bits) != grid.users:
            raise ValueError(
                f"constellation has {len(self.bits)} names, and the grid {grid.users} users; it needs one name for "
                "all users, or one for each. Name the users of other cells 'gaussian'."
            )
        allocation = allocated(grid) if allocation is None else as_tensor("allocation", allocation, grid.pilots.device)
        if not fits(allocation.shape, shape := tuple(grid.pilots.shape)):
            raise ValueError(f"allocation has shape {tuple(allocation.shape)}; it needs (..., T, K, S, F) = {shape}.")
        return Symbols(grid, self.bits * grid.users if self.shared else self.bits, allocation != 0)


class Detector(Module):
    """Soft cancellation and MMSE, with no state: ``(grid, estimate, prior=None) -> (..., T, K, S, F, bits)``.

    For each user, the others' symbols are replaced by their means under the ``prior``. What is left of them, the
    estimate's interference and the channels' error are taken as Gaussian noise, and the demapping is then exact.
    Interference that missed the pilots is found in the pencil of each symbol's sample covariance and the one that
    the estimate predicts.

    The result and ``prior`` are LLRs ``ln P(1) / P(0)`` with the labels of 5G, as in Sionna. The result is
    extrinsic: a bit's own prior is left out. It is zero where a user sends no data, and after the bits of a user
    whose constellation is smaller than the largest.

    A user is taken to send data of unit power on all symbols of the resource blocks that hold its pilots. For hopping
    or a part of a slot, give the call a boolean ``allocation`` that broadcasts to ``(..., T, K, S, F)``. Elements that
    hold a pilot or are reserved never hold data.

    Args:
        constellation: "bpsk" (real, ``1 - 2b``), "qpsk", "16qam", "64qam" or "256qam", or a list with one for each
            user. A "gaussian" user, such as one of another cell, is rejected but not demapped.

    Reference:
        C. Studer, S. Fateh and D. Seethaler, "ASIC implementation of soft-input soft-output MIMO detection using
        MMSE parallel interference cancellation", 2011.

    Example:
        >>> estimate = tg.ofdm.ChannelEstimator().posterior(slots.grid)
        >>> tg.ofdm.Detector("16qam")(slots.grid, estimate).shape
        torch.Size([4, 4, 14, 72, 4])
    """

    def __init__(self, constellation: str | Sequence[str]) -> None:
        super().__init__()
        self.constellation, self._constellations = constellation, Constellations(constellation)

    def extra_repr(self) -> str:
        return repr(self.constellation)

    def forward(self, grid: Grid, estimate: Estimate, prior: Any = None, *, allocation: Any = None) -> Tensor:
        symbols = self._constellations.on(grid, allocation)
        estimate = _checked_estimate(estimate, grid)
        if prior is not None:
            prior = _checked_prior(prior, (*grid.pilots.shape, max(symbols.bits)), grid.received.real)
        known = symbols.moments(prior)
        matched = match(grid.received, estimate, estimate.interference[..., None, :, :, :], *known)
        return symbols.llr(prior, equalize(matched, *known))


def _checked_estimate(estimate: Estimate, grid: Grid) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise ValueError(
            f"estimate is a {type(estimate).__name__}; it needs an Estimate, as from estimator.posterior(grid)."
        )
    sizes = (*grid.pilots.shape[:-2], *grid.received.shape[-3:])
    groups = (*grid.received.shape[:-3], -(-grid.subcarriers // estimate.group_size), grid.antennas, grid.antennas)
    if estimate.channel.shape != sizes or not fits(estimate.interference.shape, groups):
        raise ValueError(
            f"estimate has channels {tuple(estimate.channel.shape)} and interference "
            f"{tuple(estimate.interference.shape)}; it needs {sizes} and {groups}, as from this same grid."
        )
    return estimate.to(grid.received)


def _checked_prior(prior: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    prior = as_tensor("prior", prior, like.device)
    if prior.shape[-1:] != shape[-1:] or not fits(prior.shape, shape) or not prior.is_floating_point():
        raise ValueError(
            f"prior is {prior.dtype} of shape {tuple(prior.shape)}; it needs real LLRs "
            f"(..., T, K, S, F, bits) = {shape}."
        )
    if prior.isnan().any():
        raise ValueError("prior holds NaN; it needs LLRs, with 0 for a bit of which nothing is known.")
    return prior.to(like.dtype).expand(shape)
