"""The filter that needs no statistics."""

from torch import Tensor

from ..core.arguments import check_type
from ..linalg.basics import identity
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Cases, Gains
from ..model.slots import SlotModel
from .base import Filter, linear_estimate


def unit_gain(terms: Gains, cases: Cases) -> Tensor:
    """``G = I``."""
    return identity(terms.own)


class LeastSquaresFilter(Filter):
    """``ĥ = z / √(P p)``: the user's slot as it is, with its noise and contamination.

    ``(Blocks, Covariances or None) -> (..., T, K, N)``. Only `posterior` uses the covariances, to state the error.

    Reference:
        Björnson, Hoydis and Sanguinetti, *Massive MIMO Networks*, the least-squares channel estimator.

    Example:
        >>> tg.LeastSquaresFilter()(test.blocks).shape
        torch.Size([200, 4, 16])
    """

    needs_covariances = False
    traceable = True

    def forward(self, blocks: Blocks, covariances: Covariances | None = None) -> Tensor:
        check_type("blocks", blocks, Blocks)
        return SlotModel(blocks).channel(blocks.of_users(blocks.slots()))

    def posterior(self, blocks: Blocks, covariances: Covariances | None = None) -> Estimate:
        if covariances is None:
            raise ValueError(
                "covariances is None; stating the error of least squares needs them. Pass a fit, such as "
                "GEVDCovariance()(blocks), or use ChannelEstimator(filter=LeastSquaresFilter()).posterior."
            )
        return linear_estimate(self(blocks), blocks, covariances, unit_gain)
