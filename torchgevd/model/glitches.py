"""Blocks that are far louder than all others: gain glitches, bursts of noise and stray samples."""

import torch
from torch import Tensor

from ..core.notices import LISTED, SURPRISE, at_stations, notify
from ..linalg.basics import masked_median, ratio
from .blocks import Blocks


def levels(blocks: Blocks) -> Tensor:
    """The energies of each block's pilots and data, and then each user's power in it, ``(..., T, 2 + K)``."""
    parts = (blocks.pilot, blocks.pilot if blocks.data is None else blocks.data)
    # A stray sample may overflow to infinity here, which still counts as loud.
    norms = [torch.linalg.vector_norm(torch.view_as_real(x.detach().resolve_conj()), dim=(-3, -2, -1)) for x in parts]
    power = torch.maximum(*blocks.powers()).detach() * (blocks.pilot_index >= 0)
    return torch.cat([torch.stack(norms, dim=-1).double().square(), power], dim=-1)


def _limit(energy: Tensor, counted: Tensor) -> Tensor:
    """The energy ``(..., 1)`` that fading does not reach, given the ``counted`` ones of some energies ``(..., T)``.

    Fading varies most for a channel of rank one, whose energy is exponential. It exceeds ``x`` times the median of
    ``n`` others with a probability below ``(1 + x/n)^(-n/2)``. With many blocks, ``x`` tends to ``2 · SURPRISE``.
    """
    count = counted.sum(-1, keepdim=True).clamp(min=1).double()
    return masked_median(energy, counted) * count * torch.expm1(2 * SURPRISE / count)


def too_loud(level: Tensor) -> Tensor:
    """Which blocks ``(..., T)`` are outliers among all blocks, and among those of each of their senders too."""
    energy, power = level[..., :2].mT[..., None, :], level[..., 2:].mT[..., None, :, :]
    heard, sent = energy > 0, power > 0
    by_sender = (_limit(ratio(energy, power), heard & sent) * power).masked_fill(~sent, 0)
    return (energy > torch.maximum(_limit(energy, heard), by_sender.amax(-2, keepdim=True))).flatten(-3, -2).any(-2)


def _report(loud: Tensor, start: int) -> None:
    found = (start + loud.reshape(-1, loud.shape[-1]).any(0).nonzero().flatten()).tolist()
    rest = f" and {len(found) - LISTED} more" if len(found) > LISTED else ""
    notify(
        "loud_blocks",
        f"Blocks {found[:LISTED]}{rest}{at_stations(loud.any(-1))} are far louder than the others, as after a gain "
        "glitch, a burst of noise or a stray sample. The fit leaves them out, and their own estimates are unreliable.",
        stations=loud.any(-1),
    )


def loud_blocks(blocks: Blocks, earlier: Tensor | None = None, start: int = 0) -> Tensor | None:
    """The blocks ``(..., T)`` that are `too_loud`, with a warning that names them; or ``None`` if there are none.

    Args:
        earlier: the `levels` of blocks that came before, to compare with.
        start: the number of the first block.
    """
    if not len(blocks):
        return None
    level = levels(blocks) if earlier is None else torch.cat([earlier, levels(blocks)], dim=-2)
    loud = too_loud(level)[..., -len(blocks) :]
    if torch.compiler.is_compiling():  # A graph leaves them out too, with no warning.
        return loud
    if loud.is_meta or not loud.any():
        return None
    blocks.check_finite()  # An infinity in the input is an error, not a glitch.
    _report(loud, start)
    return loud


def without_loud(blocks: Blocks) -> Blocks:
    """``blocks`` with an ordinary block in the place of each loud one, so that all stations keep one length."""
    if (loud := loud_blocks(blocks)) is None:
        return blocks
    energy = levels(blocks)[..., 0].masked_fill(loud, torch.inf)
    # The replacements are spread evenly over the energies, so that they do not depend on the blocks' order.
    share = (loud.cumsum(-1) - 0.5).clamp(min=0) / loud.sum(-1, keepdim=True).clamp(min=1)
    replacement = energy.argsort(-1).gather(-1, (share * (~loud).sum(-1, keepdim=True)).long())
    return blocks.take(torch.where(loud, replacement, torch.arange(len(blocks), device=loud.device)))
