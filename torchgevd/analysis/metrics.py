"""How good channel estimates and detected symbols are."""

from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, complex_dtype, one_of
from ..core.constellations import DISCRETE, Constellation, checked_constellation
from ..linalg.basics import double, ratio, squared
from ..linalg.checks import broadcast, finite, refuse
from ..model.estimate import Estimate


def nmse(estimate: Any, channel: Any) -> Tensor:
    """Each user's error energy over its channel energy, ``Σₜ ‖ĥ - h‖² / Σₜ ‖h‖²``.

    Args:
        estimate: ``(..., T, K, N)``, or an `Estimate`.
        channel: the truth, ``(..., T, K, N)``. The simulator's is zero in blocks where a user is silent.

    Returns:
        ``(..., K)``, real, in the precision of the input. A user with no channel and no estimate gets 0.

    Example:
        >>> tg.nmse(test.channel / 2, test.channel).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    estimate = as_tensor("estimate", estimate.channel if isinstance(estimate, Estimate) else estimate)
    channel = as_tensor("channel", channel, estimate.device)
    if estimate.ndim < 3 or estimate.shape[-3:] != channel.shape[-3:]:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and channel {tuple(channel.shape)}; "
            "they need the same (T, K, N) on their last three axes."
        )
    broadcast(estimate=estimate.shape[:-3], channel=channel.shape[:-3])
    truth = double(finite("channel", channel))
    error = squared(double(finite("estimate", estimate)) - truth).sum((-3, -1))
    energy = squared(truth).sum((-3, -1))
    message = "channel is zero in all blocks for the user{at}, but its estimate is not; NMSE needs a channel."
    result = ratio(refuse(error, (energy == 0) & (error > 0), message), energy)
    return result.to(torch.promote_types(torch.result_type(estimate.real, channel.real), torch.float32))


def bit_error_rate(symbols: Any, sent: Any, constellation: str = "qpsk") -> Tensor:
    """Each user's share of wrong bits, after a hard decision on each symbol, with Gray coding.

    Args:
        symbols: the detected ones at unit power, ``(..., T, K, U)``, or an `Estimate` that holds them.
        sent: the truth, of the same shape. Zeros, where a user is silent, are not counted.
        constellation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"`` or ``"256qam"``.

    Returns:
        ``(..., K)``, as float64.

    Example:
        >>> estimate = tg.DataAidedFilter().posterior(test.blocks, scenario.covariances)
        >>> bool(tg.bit_error_rate(estimate, test.symbols).max() < 0.1)
        True
    """
    name = one_of("constellation", checked_constellation(constellation), DISCRETE)
    symbols = symbols.symbols if isinstance(symbols, Estimate) else symbols
    if symbols is None or sent is None:
        raise ValueError("symbols or sent is None; a bit error rate needs data, and a filter that detects them.")
    symbols = finite("symbols", as_tensor("symbols", symbols))
    sent = finite("sent", as_tensor("sent", sent, symbols.device))
    if symbols.ndim < 3 or symbols.shape != sent.shape:
        raise ValueError(
            f"symbols has shape {tuple(symbols.shape)} and sent {tuple(sent.shape)}; they need the same (..., T, K, U)."
        )
    found, true = (Constellation.named(name).hard_bits(x.to(complex_dtype(x.dtype))) for x in (symbols, sent))
    counted = sent.bool()
    wrong = ((found != true) & counted[..., None]).sum((-4, -2, -1))
    return ratio(wrong.double(), true.shape[-1] * counted.sum((-3, -1)))
