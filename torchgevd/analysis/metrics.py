"""How good channel estimates are."""

from typing import Any

import torch
from torch import Tensor

from ..linalg.basics import double, ratio, squared
from ..linalg.checks import broadcast, finite, refuse
from ..model.arguments import as_tensor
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
