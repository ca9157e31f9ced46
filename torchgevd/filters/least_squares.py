"""The filter that needs no statistics."""

from torch import Tensor, nn

from ..blocks import Blocks
from ..covariances import Covariances
from ..tensors import check_type
from .model import from_slot


class LeastSquaresFilter(nn.Module):
    """``ĥ = z / √(P p)``: the user's slot as it is, with all that pollutes it. Ignores the covariances.

    ``(Blocks, Covariances or None) -> (..., T, K, N)``.
    """

    def forward(self, blocks: Blocks, covariances: Covariances | None = None) -> Tensor:
        check_type("blocks", blocks, Blocks)
        return from_slot(blocks, blocks.of_users(blocks.slots()))
