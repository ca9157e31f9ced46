"""A fast path of the improved filter for a line array, with known statistics, fixed pilots and white noise.

Every covariance on a line is Hermitian and Toeplitz, so reversing the antennas, ``J``, conjugates it. The one unitary
matrix ``Q = (I + iJ)/√2`` then makes all of them real: ``Qᴴ R Q = Re R - (Im R) J``. Products of real matrices take a
quarter of the work. With a slot's covariance ``L Lᴴ`` and ``W = L⁻¹ R`` in that basis, the estimate is
``√(P p) Wᵀ L⁻¹ z`` and its error ``R - P p Wᵀ W``.
"""

import torch
from torch import Tensor

from ..linalg.basics import concatenate, identity, inverse_root
from ..linalg.first_order import is_tracked
from ..linalg.parts import CACHE, part_size
from ..model.transmission import Transmission
from ..simulation.uplink import Uplink
from .knowledge import Knowledge

# Below this share of the strongest signal, noise no longer keeps a slot's covariance definite beside its rounding.
LEAST_NOISE = 1e-12
LEAST_ENTRIES = 2**15  # This path pays once the covariances at one station have about this many entries.


def applies(columns: Tensor, uplink: Uplink) -> bool:
    """Whether `knowledge` can stand for the filter, given the first ``columns`` ``(L, M, N)`` of Toeplitz matrices."""
    noise = uplink.noise
    # A gradient with respect to the noise has directions that are not Toeplitz, and this path would miss them.
    if uplink.schedule != "fixed" or is_tracked(noise) or not torch.equal(noise, noise[0, 0] * identity(noise)):
        return False
    strongest = (columns[..., 0].real @ uplink.power).max() * uplink.pilots * len(noise)
    return bool(noise[0, 0].real > LEAST_NOISE * strongest)


def real_form(column: Tensor) -> Tensor:
    """``Qᴴ R Q`` ``(..., N, N)`` of the Hermitian Toeplitz ``R`` whose first ``column`` is ``(..., N)``."""
    size, by_lag = column.shape[-1], torch.cat([column[..., 1:].flip(-1).conj(), column], -1)
    even, odd = (part.contiguous().unfold(-1, size, 1) for part in (by_lag.real, by_lag.imag))
    return even.flip(-1) - odd


def _complex_form(matrix: Tensor) -> Tensor:
    """``Q S Qᴴ`` of a real ``S``, which undoes `real_form`."""
    return torch.complex(matrix + matrix.flip(-2, -1), matrix.flip(-2) - matrix.flip(-1)) / 2


def knowledge(columns: Tensor, uplink: Uplink, sent: Transmission) -> Knowledge:
    """What the stations of ``sent`` know of the users that they track. ``columns`` are as for `applies`."""
    blocks, antennas, index = len(sent), columns.shape[-1], uplink.fixed_index()
    on_pilot = (index == torch.arange(uplink.pilots, device=index.device)[:, None]).to(columns.dtype)
    step, precision = part_size(antennas * max(antennas, blocks), columns.device, CACHE), sent.channels.real.dtype
    unexplained = []

    def of_station(station: int) -> Tensor:
        received = uplink.power[:, None] * columns[station]
        whitener = inverse_root(real_form(uplink.pilots * on_pilot @ received) + uplink.noise.real)
        slots = sent._at(slice(station, station + 1)).blocks.slots()[0].permute(1, 2, 0)
        # Each block has two columns, for its real and its imaginary part. Q is applied here without its 1/√2.
        turned = torch.view_as_real((slots - 1j * slots.flip(-2)).contiguous()).flatten(-2)
        white = (whitener @ turned * (uplink.pilots**0.5 / 2)).to(precision)
        unexplained.append(real_form(received.sum(0)))

        def of_users(users: Tensor) -> Tensor:
            half = whitener[index[users]] @ real_form(received[users])
            rows = half.flatten(0, 1)
            unexplained[station] = unexplained[station] - uplink.pilots * (rows.mT @ rows)
            gains = torch.view_as_complex((half.to(precision).mT @ white[index[users]]).unflatten(-1, (blocks, 2)))
            return torch.add(gains, gains.flip(-2), alpha=1j).permute(2, 0, 1)

        return concatenate(map(of_users, sent.users[station].split(step)), sent.users.shape[1], dim=1)[None]

    gains = concatenate(map(of_station, range(len(columns))), len(columns), dim=0)
    return Knowledge(gains, (_complex_form(torch.stack(unexplained)) + uplink.noise)[:, None])
