"""The unknown phases of a line's antennas, from the covariances that it receives."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.basics import hermitian, ratio, squared, trace
from ..linalg.singular import TOLERANCE
from ..linalg.spectrum import Spectrum
from .notices import SURPRISE


def antenna_phases(own: Tensor) -> Tensor:
    """The phase factors ``(..., N)`` of a line array, from its users' covariances ``(..., K, N, N)``.

    On an ideal line the first off-diagonal is constant. Phase errors multiply it by the same phase
    differences for every user, so the users' off-diagonals form a matrix of rank one. Its phases are used only
    if they vary more than its noise explains. A linear phase ramp stays unknown, and only shifts the spectra.
    """
    size = own.shape[-1]
    differences = ratio(own.diagonal(-1, -2, -1), trace(own)[..., None])
    spectrum = Spectrum(hermitian(differences.mT @ differences.conj()))
    largest = (torch.arange(size - 1, device=own.device) == size - 2).double()
    common = spectrum.map(largest, torch.zeros_like(largest)).sum(-1)
    # Beside a dead antenna there is only rounding, and no phase is found.
    found = squared(common) > TOLERANCE * squared(common).amax(-1, keepdim=True)
    angle = torch.where(found, common, 1).angle()

    values, senders = spectrum.live_values(), (trace(own) > 0).sum(-1)
    from_residual = ratio(values[..., :-1].sum(-1), 2 * (senders - 1) * values[..., -1])
    magnitude = torch.where(found, common, 1).abs() * found
    from_scatter = ratio(squared(magnitude).sum(-1) * found.sum(-1), magnitude.sum(-1).square()) - 1
    noise = torch.where(senders > 1, from_residual, from_scatter)
    # Noise alone gives a ratio of 1 ± √(2/N). The phases count from a significant excess, and fully from twice that.
    significant = 1 + (2 * SURPRISE / size) ** 0.5
    gate = (ratio(angle.square().mean(-1), noise + TOLERANCE) / significant - 1).clamp(0, 1)
    return torch.exp(1j * pad(gate[..., None] * angle, (1, 0)).cumsum(-1))
