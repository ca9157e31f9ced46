"""What every estimator does around its own fit: check the input, set aside dead antennas, pack the result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..blocks import Blocks
from ..covariances import Covariances
from ..linalg.basics import congruence, diagonal, scale
from ..linalg.singular import is_definite, range_basis
from ..notices import flagged, notify
from ..statistics import Statistics


@dataclass
class Evidence:
    """The input of a fit, in coordinates where ``R_all`` is regular.

    Attributes:
        blocks: the signals, for the fits that need more than ``statistics``.
        basis: those coordinates as columns ``(N, r)``, if they are not the antennas.
    """

    statistics: Statistics
    blocks: Blocks | None = None
    basis: Tensor | None = None

    @property
    def samples(self) -> Tensor:
        """The effective number of each user's slots, at least 1, ``(..., K)``."""
        return self.statistics.effective_count.clamp(min=1)

    def only_senders(self, matrices: Tensor) -> Tensor:
        """``matrices`` ``(..., K, N, N)`` with zeros for the users who never sent."""
        return scale(self.statistics.pilot_count > 0, matrices)


@dataclass
class Fit:
    """The result of a fit.

    Attributes:
        own: ``θₖ = P pₖ Rₖ``, what each user adds to its slot, ``(..., K, N, N)``.
        background: ``B`` ``(..., N, N)``.
        spectrum, rank, weights: as in `Covariances`.
    """

    own: Tensor
    background: Tensor
    spectrum: Tensor
    rank: Tensor
    weights: dict[str, Tensor] = field(default_factory=dict)


def statistics_of(source: Blocks | Statistics) -> Statistics:
    """``source`` as `Statistics`."""
    return source if isinstance(source, Statistics) else Statistics.from_blocks(source)


def estimate(fit: Callable[[Evidence], Fit], statistics: Statistics, blocks: Blocks | None = None) -> Covariances:
    """Run ``fit`` on the signals that are there.

    Given ``blocks``, the fit is a joint one and its background is trusted. Otherwise the slot of a user is
    modelled as in the paper, by ``R_all``.
    """
    total = statistics.total
    _check_signal(statistics)
    if total.is_meta or is_definite(total).all():
        result = fit(Evidence(statistics, blocks))
    else:
        _explain_singular(statistics)
        items = [_fit_in_range(fit, statistics, blocks, at) for at in product(*map(range, total.shape[:-2]))]
        result = _stacked(items, total.shape[:-2])
    mean = scale(statistics.activity / statistics.pilots, result.own)
    everything = total if blocks is None else result.background + mean.sum(-3)
    return Covariances(
        scale(1 / (statistics.pilots * statistics.power), result.own),
        result.background,
        interference=everything[..., None, :, :] - mean,
        pilot=statistics.pilot,
        total=total,
        spectrum=result.spectrum,
        rank=result.rank,
        weights=result.weights or None,
    )


def _check_signal(statistics: Statistics) -> None:
    if statistics.total_sum.is_meta:
        return
    if (statistics.block_count == 0).any():
        raise ValueError("blocks has T = 0; it needs at least one block.")
    if (diagonal(statistics.total_sum).sum(-1) == 0).any():
        raise ValueError("pilot and data are zero throughout; estimating covariances needs a signal.")
    if silent := flagged(statistics.pilot_count == 0):
        notify("silent_users", f"Users {silent} never send a pilot, so their covariances are zero.")


def _explain_singular(statistics: Statistics) -> None:
    total = statistics.total
    if dead := flagged(diagonal(total) == 0):
        notify(
            "dead_antennas",
            f"Antennas {dead} are dead, and were left out: their rows of the result are zero.",
        )
    elif (statistics.total_count < total.shape[-1]).any():
        notify(
            "few_samples",
            f"There are fewer samples than the N = {total.shape[-1]} antennas, so the covariances are "
            "undetermined outside the span of the samples, and zero there. Give more blocks.",
        )
    else:
        notify(
            "repeated_antennas",
            "Some antennas repeat others, or there is no noise. The fit used only the space the signals span.",
        )


def _fit_in_range(
    fit: Callable[[Evidence], Fit], statistics: Statistics, blocks: Blocks | None, at: tuple[int, ...]
) -> Fit:
    basis = range_basis(statistics.total[at])
    reduced = statistics.map(lambda _, x: congruence(basis.mH, x[at]) if x.is_complex() else x[at])
    if blocks is not None:
        pilot, data = (
            None if x is None else basis.mH @ x[at].to(torch.complex128) for x in (blocks.pilot, blocks.data)
        )
        blocks = Blocks(pilot, data, blocks.pilot_index[at], blocks.codebook, blocks.power[at])
    result = fit(Evidence(reduced, blocks, basis))
    spectrum = pad(result.spectrum, (basis.shape[0] - basis.shape[1], 0))
    return Fit(
        congruence(basis, result.own),
        congruence(basis, result.background),
        spectrum,
        result.rank,
        result.weights,
    )


def _stacked(items: list[Fit], batch: torch.Size) -> Fit:
    def stack(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).reshape(batch + parts[0].shape)

    own, background, spectrum, rank = (
        stack([getattr(item, name) for item in items]) for name in ("own", "background", "spectrum", "rank")
    )
    weights = {name: stack([item.weights[name] for item in items]) for name in items[0].weights}
    return Fit(own, background, spectrum, rank, weights)
