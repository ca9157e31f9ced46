"""Simulating the common faults of a recording."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.arguments import check_type, one_of
from ..core.constellations import draw_normal
from ..linalg.basics import squared
from ..model.blocks import Blocks, dft_codebook
from ..model.sample import Sample
from .settings import own_generator

# Each fault that has a size has its default here, in dB.
SIZES = {"glitch": 40.0, "burst": 60.0, "spike": 140.0, "loud-data": 10.0, "nulls": -40.0}
MISDESCRIPTIONS = ("conjugated", "transposed", "omitted", "swapped-iq", "shifted", "slipped", "late")
NULLED = 5 / 12  # This share of the directions is nulled.


def _of_signals(blocks: Blocks, change: Callable[[Tensor], Tensor]) -> Blocks:
    return blocks._with(pilot=change(blocks.pilot), data=None if blocks.data is None else change(blocks.data))


def _in_one_block(blocks: Blocks, fault: str, gain: float, block: int, generator: torch.Generator) -> Blocks:
    level = gain * squared(blocks.pilot.detach()).mean().sqrt()

    def changed(x: Tensor) -> Tensor:
        x = x.clone()
        if fault == "glitch":
            x[..., block, :, :] *= gain
        elif fault == "burst":
            x[..., block, :, :] += level * draw_normal(tuple(x.shape[-2:]), generator).to(x.device)
        else:
            x[..., block, 0, 0] = level
        return x

    return _of_signals(blocks, changed)


def _misdescribed(blocks: Blocks, fault: str, block: int) -> Blocks:
    index = blocks.pilot_index
    if fault == "late":
        if blocks.data is None:
            raise ValueError("fault is 'late', and the sample has no data to slip into the window; it needs some.")
        return blocks._with(pilot=torch.cat([blocks.pilot[..., 1:], blocks.data[..., :1]], dim=-1))
    if fault == "shifted":
        return blocks._with(pilot_index=torch.where(index >= 0, (index + 1) % blocks.pilots, -1))
    if fault == "slipped":
        return blocks._with(pilot_index=torch.cat([index[..., :block, :], index.roll(-1, -2)[..., block:, :]], dim=-2))
    if fault == "swapped-iq":
        return _of_signals(blocks, lambda x: torch.complex(x.imag, x.real))
    given = {"conjugated": blocks.codebook.conj().resolve_conj(), "transposed": blocks.codebook.mT}
    return blocks._with(codebook=given.get(fault, dft_codebook(blocks.pilots, index.device)))


def with_fault(
    sample: Sample,
    fault: str,
    decibels: float | None = None,
    *,
    block: int | None = None,
    generator: torch.Generator | None = None,
) -> Sample:
    """``sample`` as a faulty receiver would record it, or as a user would misdescribe it.

    Args:
        fault: in one block, a ``"glitch"`` of the gain, a ``"burst"`` of noise or a ``"spike"`` in one sample;
            ``"loud-data"``; ``"nulls"`` in 5/12 of the directions, for signals and channels alike; a
            ``"conjugated"``, ``"transposed"`` or ``"omitted"`` codebook; ``"swapped-iq"``; indices ``"shifted"``
            by one, or ``"slipped"`` by a block; or a pilot window one sample ``"late"``.
        decibels: the size of the first five, relative to the signals. Default: 40, 60, 140, 10 and -40.
        block: the one that is hit, or from which the indices slip. Default: the middle one.
        generator: draws the burst and the nulls.

    Example:
        >>> faulty = tg.simulation.with_fault(train, "loud-data", 20.0)
        >>> torch.allclose(faulty.blocks.data, 10 * train.blocks.data)
        True
    """
    check_type("sample", sample, Sample)
    blocks, fault = sample.blocks, one_of("fault", fault, (*SIZES, *MISDESCRIPTIONS))
    block = len(blocks) // 2 if block is None else block
    if block not in range(len(blocks)):
        raise ValueError(f"block is {block}; it needs a whole number from 0 to T - 1 = {len(blocks) - 1}.")
    if fault in MISDESCRIPTIONS:
        return sample._replace(blocks=_misdescribed(blocks, fault, block))
    gain, generator = 10 ** ((SIZES[fault] if decibels is None else decibels) / 20), own_generator(generator)
    if fault == "loud-data":
        return sample._replace(blocks=blocks._with(data=None if blocks.data is None else gain * blocks.data))
    if fault == "nulls":
        drawn = draw_normal((blocks.antennas, round(NULLED * blocks.antennas)), generator).to(torch.complex128)
        nulled = torch.linalg.qr(drawn).Q
        return sample.through(torch.eye(blocks.antennas, device=drawn.device) - (1 - gain) * nulled @ nulled.mH)
    return sample._replace(blocks=_in_one_block(blocks, fault, gain, block, generator))
