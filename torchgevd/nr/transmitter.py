"""From transport blocks to the elements of a slot, after 3GPP TS 38.211, clause 6.3.1."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.arguments import as_tensor, check_type
from ..core.constellations import Constellation
from ..core.memory import check_memory
from ..linalg.checks import broadcast
from ..ofdm.grid import fits
from ..signals.numerology import BLOCK, SYMBOLS
from .grant import Grant


def transmit(
    grants: Sequence[Grant],
    bits: Sequence[Any],
    resource_blocks: int,
    slot: int | Iterable[int],
    spacing: float | None = None,
) -> Tensor:
    """What the users send in a slot, ``(..., K, 14, F)`` in complex64: data of unit power, and the DMRS.

    The ``K`` layers are in the order of the grants, and of each one's ports.

    Args:
        grants: a `Grant` for each user.
        bits: the transport blocks ``(..., size)`` of each grant, as zeros and ones. The leading axes broadcast.
        resource_blocks: the width of the grid.
        slot: the slot's number within its frame, or one number for each item of the last leading axis.
        spacing: of the subcarriers, in Hz. With it ``slot`` may count on, and wraps with the frame.

    Example:
        >>> grant = tg.nr.Grant(rnti=17, allocation=range(4), mcs=9, ports=(0, 1))
        >>> bits = torch.randint(2, (3, grant.size), generator=generator)
        >>> tg.nr.transmit([grant], [bits], resource_blocks=6, slot=0).shape
        torch.Size([3, 2, 14, 72])
    """
    grants = checked_grants(grants)
    blocks = [_checked_bits(x, grant) for x, grant in zip(for_each("bits", bits, grants), grants, strict=True)]
    batch = broadcast(**{f"bits[{index}]": x.shape[:-1] for index, x in enumerate(blocks)})
    parts = []
    for grant, block in zip(grants, blocks, strict=True):
        pilots = pilots_of(grant, resource_blocks, slot, spacing, batch).to(block.device)
        check_memory(batch.numel() * grant.layers * SYMBOLS * BLOCK * resource_blocks, slots=batch.numel())
        coded = grant.code.encode(block.expand(*batch, -1).reshape(-1, grant.size))
        symbols = Constellation(grant.bits_per_symbol).points(
            coded.unflatten(1, (-1, grant.layers, grant.bits_per_symbol))
        )
        if grant.transform_precoding:
            width = BLOCK * len(grant.allocation)  # type: ignore[arg-type]
            symbols = torch.fft.fft(symbols.reshape(-1, width), norm="ortho").view(symbols.shape)
        elements = grant.data_mask(resource_blocks).flatten().nonzero()[:, 0].to(block.device)
        layers = pilots.expand(*batch, -1, -1, -1).flatten(-2)
        parts.append(layers.index_copy(-1, elements, symbols.mT.reshape(*batch, grant.layers, -1)))
    return torch.cat(parts, -2).unflatten(-1, (SYMBOLS, -1))


def checked_grants(grants: Any) -> list[Grant]:
    """``grants`` as a list, after checking that it has some."""
    if not isinstance(grants, Sequence) or not grants:
        raise ValueError(f"grants is {grants!r}; it needs a list with a Grant for each user.")
    for grant in grants:
        check_type("Each of the grants", grant, Grant)
    return list(grants)


def for_each(name: str, values: Any, grants: list[Grant]) -> list[Any]:
    """``values``, after checking that they are a list with an entry for each grant."""
    if not isinstance(values, Sequence) or len(values) != len(grants):
        found = f"has {len(values)} entries" if isinstance(values, Sequence) else f"is a {type(values).__name__}"
        raise ValueError(f"{name} {found}; it needs a list with one for each of the {len(grants)} grants.")
    return list(values)


def pilots_of(grant: Grant, resource_blocks: int, slot: Any, spacing: float | None, batch: torch.Size) -> Tensor:
    """`Grant.pilots`, after checking that the grant fits the grid, and the slots' numbers the ``batch``."""
    grant.check_width(resource_blocks)
    pilots = grant.pilots(resource_blocks, slot, spacing)
    if not fits(pilots.shape[:-3], batch):
        raise ValueError(
            f"slot has {len(pilots)} numbers; it needs one, or one for each item on the last of the leading axes "
            f"{tuple(batch)}."
        )
    return pilots


def _checked_bits(bits: Any, grant: Grant) -> Tensor:
    bits = as_tensor("bits", bits)
    if bits.shape[-1:] != (grant.size,) or not bits.numel():
        raise ValueError(f"The bits of RNTI {grant.rnti} have shape {tuple(bits.shape)}; it needs (..., {grant.size}).")
    if ((bits != 0) & (bits != 1)).any():
        raise ValueError(f"The bits of RNTI {grant.rnti} hold other values than 0 and 1. Are they bytes?")
    return bits
