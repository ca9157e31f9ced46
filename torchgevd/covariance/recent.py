"""The fit of a stream's window, from each station's last change on."""

from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..checks.findings import examine
from ..core.notices import silenced
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import is_separable
from ..model.statistics import Statistics
from ..model.window import chosen
from .gevd import GEVDCovariance
from .shared.observations import merged, places_of


def _fit(covariance: nn.Module, blocks: Blocks) -> Covariances:
    """The fit of ``covariance``. A stream's first blocks cannot tell the users apart yet, and get that of the GEVD."""
    separable = is_separable(blocks.pilot_index, blocks.pilots)
    if separable.is_meta or separable.all() or (separable | examine(Statistics._summed(blocks), None).shared).all():
        return covariance(blocks)
    return GEVDCovariance()(blocks)


def _at(blocks: Blocks, stations: Tensor) -> Blocks:
    """The blocks of some ``stations`` ``(b,)`` of the flattened batch."""
    axes = len(blocks.batch_shape)
    flat = tree_map_only(Tensor, lambda x: x.flatten(0, axes - 1)[stations], blocks._with(codebook=None))
    return flat._with(codebook=blocks.codebook)


def fit_since(covariance: nn.Module, blocks: Blocks, start: Tensor) -> Covariances:
    """What ``covariance`` learns from each station's ``blocks``, from its ``start`` ``(...)`` on."""
    starts = [0] if start.is_meta else start.unique().tolist()
    if len(starts) == 1:
        return _fit(covariance, chosen(blocks, slice(starts[0], None)))
    parts = []
    # The stations of each start are fitted together. Their warnings would name the wrong stations, and their
    # diagnostics need not form one batch, so both are left out.
    with silenced(""):
        for first in starts:
            stations = places_of(start == first)
            fit = _fit(covariance, chosen(_at(blocks, stations), slice(first, None)))
            parts.append((stations, fit._with(stats={}, residual=None)))
    return merged(parts, start.shape)
