"""Mistakes in the description of a recording: a wrong codebook, pilot index or pilot window.

The slots that the cell's users sent have more energy than the others. Each known mistake suggests another way to
despread the pilots or to read the schedule. If one of those makes that contrast significantly larger than the given
description does, the recording is refused, since every estimate from it would be wrong.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.notices import SURPRISE, EstimationWarning, at_stations, notice
from ..linalg.basics import ratio, reciprocal, squared
from ..linalg.spectrum import eigh
from ..model.blocks import Blocks
from ..model.schedule import first_of_draws

# A test of the signals looks at no more blocks than this. Here they are spread evenly, and a mistake in a tenth of them
# still shows.
BLOCKS = 512
AGREEMENT = 0.8  # The pilots agree on a sample if their mean there exceeds this. It is at most 1.
LEARNT_PILOTS = 32  # Up to this many pilots, a codebook is also learnt from the signals, at a cost of P³ a block.

# Each mistake has the name of its warning, and says what the signals fit. The first seven amount to other codebooks.
MISTAKES = (
    (
        "wrong_codebook",
        "the conjugated codebook. Pass codebook.conj(); or I and Q are swapped in the signals, which looks the "
        "same, and 1j * x.conj() undoes that",
    ),
    ("wrong_codebook", "the transposed codebook. Pass codebook.T, which has a pilot in each row"),
    ("wrong_codebook", "the transposed and conjugated codebook. Pass codebook.conj().T"),
    ("wrong_index", "the pilots one above those in pilot_index, which is shifted. Add 1 to it, modulo P"),
    ("wrong_index", "the pilots one below those in pilot_index, which is shifted. Subtract 1 from it, modulo P"),
    ("wrong_window", "a pilot window that is one sample late. Start it one sample earlier"),
    ("wrong_window", "a pilot window that is one sample early. Start it one sample later"),
    ("wrong_index", "the row of pilot_index before their own, from about block {} on. It has slipped by a block"),
    ("wrong_index", "the row of pilot_index after their own, from about block {} on. It has slipped by a block"),
    ("wrong_codebook", "another codebook than the given one, which is the DFT if omitted. Pass the one that was sent"),
)
LAGS = (-1, 1)
WINDOWS, LAGGED = slice(5, 7), slice(7, 9)  # These are the places of the shifted windows and schedules in MISTAKES.


def _codebooks(given: Tensor) -> Tensor:
    """The ``given`` codebook and those of `MISTAKES`, with rows of unit norm, ``(8, P, P)``."""
    shifted = pad(given[:, 1:], (0, 1)), pad(given[:, :-1], (1, 0))
    rows = torch.stack([given, given.conj(), given.mT, given.mH, given.roll(-1, 0), given.roll(1, 0), *shifted])
    return rows * reciprocal(squared(rows).sum(-1, keepdim=True)).sqrt()


def _contrast(index: Tensor, pilots: int) -> Tensor:
    """The number of the cell's users on each slot, minus its mean in that block, ``(..., T, P)``."""
    count = (index[..., None] == torch.arange(pilots, device=index.device)).sum(-2).double()
    return count - count.mean(-1, keepdim=True)


def _energies(products: Tensor, rows: Tensor) -> Tensor:
    """The slots' energies ``(..., T, B)`` from each block's ``Yᴴ Y`` ``(..., T, P, P)`` and pilots ``(..., B, P)``."""
    forms = (rows[..., :, None] * rows[..., None, :].conj()).flatten(-2)
    return (products.flatten(-2) @ forms.mT).real


def _learnt_energies(products: Tensor, contrast: Tensor) -> Tensor:
    """The energies under a codebook that is learnt from the other half of the blocks."""
    halves = [(products[..., x::2, :, :], contrast[..., x::2, :]) for x in (0, 1)]
    result = torch.zeros_like(contrast)
    for half, (learn, weight) in enumerate(halves):
        # The blocks in which a pilot is in use hold more of its own outer product, so it is the leading eigenvector.
        excess = ((weight + 0j).mT @ learn.flatten(-2)).unflatten(-1, learn.shape[-2:])
        rows = eigh(excess)[1][..., -1].conj()
        result[..., 1 - half :: 2, :] = _energies(halves[1 - half][0], rows)
    return result


def _best_stretch(gain: Tensor) -> tuple[Tensor, Tensor]:
    """The first place of the stretch of ``gain`` ``(..., T)`` with the largest sum, and a mask of it."""
    total = pad(gain.cumsum(-1), (1, 0))
    lowest, starts = total.cummin(-1)
    end = (total - lowest).argmax(-1, keepdim=True)
    start, place = starts.gather(-1, end), torch.arange(gain.shape[-1], device=gain.device)
    return start[..., 0], (place >= start) & (place < end)


def _evidence(blocks: Blocks, places: Tensor, precision: Tensor, has_means: Tensor) -> tuple[Tensor, Tensor]:
    """What each of the `MISTAKES` gains on the blocks at ``places``, if significant, and from which block on.

    Both are ``(..., mistakes)``. The test holds if the schedule was drawn anew for each of those blocks.
    """
    places, pilots, count = places[:: math.ceil(len(places) / BLOCKS)], blocks.pilots, len(blocks)
    pilot = blocks.pilot[..., places, :, :]
    rows = pilot.mT.to(torch.complex128, memory_format=torch.contiguous_format)
    products = rows.conj() @ (rows.flatten(-3, -2) @ precision.mT).reshape(rows.shape).mT
    contrast, *lagged = (_contrast(blocks.pilot_index[..., (places + x) % count, :], pilots) for x in (0, *LAGS))
    energies = [_energies(products, x) for x in _codebooks(blocks.codebook)]
    learnt = _learnt_energies(products, contrast) if pilots <= LEARNT_PILOTS else energies[0]
    scores = [*(contrast * x for x in energies), *(x * energies[0] for x in lagged), contrast * learnt]
    gain = torch.stack([x.sum(-1) for x in scores[1:]], dim=-2) - scores[0].sum(-1)[..., None, :]
    # A schedule may slip in the middle of a recording, and even slip back.
    start, stretch = _best_stretch(gain)
    gain[..., LAGGED, :] *= stretch[..., LAGGED, :]
    # Rounding aside, a reading that equals the given one gains nothing.
    noise = gain.square().sum(-1) + torch.finfo(torch.float32).eps * scores[0].square().sum((-2, -1))[..., None]
    # Where a reading is no better, the sum over its root mean square has a tail below exp(-x²/2) (Efron, 1969).
    significant = math.sqrt(2 * SURPRISE)
    total = gain.sum(-1) * (ratio(gain.sum(-1), noise.sqrt()) > significant)
    # If the channels have means, pilots that are not orthogonal gain a little from the products of those. A shifted
    # window then has to double the contrast to be reported, and a learnt codebook always has to.
    twice = total > scores[0].sum((-2, -1))[..., None]
    total[..., WINDOWS] *= twice[..., WINDOWS] | ~has_means[..., None]
    # A learnt codebook also mends most of a known mistake, so it has to be significantly better than each one found.
    lead = gain[..., -1:, :] - gain[..., :-1, :]
    beaten = (ratio(lead.sum(-1), lead.square().sum(-1).sqrt()) > significant) | (total[..., :-1] == 0)
    total[..., -1] *= twice[..., -1] & beaten.all(-1)
    return total, places[start]


def _can_be_mimicked(blocks: Blocks) -> Tensor:
    """The `MISTAKES` ``(mistakes,)`` that the products of different senders' lasting channels can look like.

    Those products add up in a sample on which the pilots agree, as the DFT's first, so a window that drops it may gain
    from them. So may a learnt codebook, if there is only one antenna and whitening cannot set the senders apart.
    """
    result = blocks.pilot_index.new_zeros(len(MISTAKES), dtype=torch.bool)
    result[WINDOWS], result[-1] = blocks.codebook[:, [-1, 0]].mean(0).abs() > AGREEMENT, blocks.antennas == 1
    return result


@torch.no_grad()
def description_errors(
    blocks: Blocks, precision: Tensor, hopping: Tensor, has_means: Tensor
) -> dict[str, EstimationWarning]:
    """Raise ``ValueError`` if one of the `MISTAKES` explains the signals better than their description does.

    While a schedule is kept, so are its chance collisions, and those can look like a mistake. If one block of each draw
    does not show the mistake, or lasting channels can mimic it, it is only returned as a warning, by name.

    Args:
        precision: the inverse of the slots' covariance, ``(..., N, N)``.
        hopping: the stations ``(...)`` to look at. With fixed pilots, a louder slot may be another cell's.
        has_means: the stations whose channels have means.
    """
    gain, start = _evidence(blocks, torch.arange(len(blocks), device=precision.device), precision, has_means)
    size, best = (gain * hopping[..., None]).max(-1)
    if size.is_meta:
        return {}
    warnings: dict[str, EstimationWarning] = {}
    for station in map(tuple, (size > 0).nonzero().tolist()):
        (name, text), stations = MISTAKES[int(best[station])], (size > 0) & (best == best[station])
        message = f"The signals{at_stations(stations)} fit {text.format(int(start[station][best[station]]))}."
        if _can_be_mimicked(blocks)[best[station]]:
            message += " But channels that last from block to block can look the same."
        elif _evidence(blocks, first_of_draws(blocks.pilot_index[station]), precision, has_means)[0][station].any():
            raise ValueError(message)
        else:
            message += " But the schedule has too few independent draws to rule out chance."
        warnings = warnings or {name: notice(name, message, stations=stations)}
    return warnings
