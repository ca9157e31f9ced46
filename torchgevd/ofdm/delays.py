"""The grid of delays on which channels are modelled, and how well pilots tell those delays apart.

The delays are twice as dense as the bandwidth resolves, and span a quarter of an OFDM symbol. That is 3.5 cyclic
prefixes, and all that four ports on one DMRS symbol leave to each. A quarter of them lie before zero, for a user
whose timing is early.
"""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..core.notices import at_stations
from ..linalg.basics import ratio, squared

SPAN = 4  # The transform has this many points for each delay that is modelled.
EARLY = 4  # One delay in this many lies before zero.
# Two delays count as one if their pilots share this much energy. DMRS of type 2 has an alias with a share of 3/4,
# and sidelobes and scrambled pilots stay far below.
ALIAS = 2 / 3
SAME = 0.99  # Users whose pilots share this much energy at equal delays cannot be told apart.


def delay_count(subcarriers: int) -> int:
    """``D``, rounded up to a size for which the FFT is fast."""
    return EARLY * next_fast_len(math.ceil(2 * subcarriers / (SPAN * EARLY)), real=True)


def steps(subcarriers: int, device: torch.device) -> Tensor:
    """The delays ``(D,)``, in steps of ``1 / (SPAN D)`` of a symbol."""
    count = delay_count(subcarriers)
    return torch.arange(count, device=device) - count // EARLY


def ramp(subcarriers: int, like: Tensor) -> Tensor:
    """The response ``(F,)`` of the first delay, which `to_frequency` leaves out."""
    index = torch.arange(subcarriers, dtype=torch.float64, device=like.device)
    return torch.exp(2j * math.pi * index / (SPAN * EARLY)).to(like.dtype)


def to_frequency(taps: Tensor, subcarriers: int) -> Tensor:
    """``Σ_d taps[d] exp(-2πi f d / (SPAN D))``, from ``(..., D)`` to ``(..., F)``."""
    return torch.fft.fft(taps, SPAN * taps.shape[-1])[..., :subcarriers]


def to_delay(signal: Tensor) -> Tensor:
    """The adjoint of `to_frequency`."""
    count = delay_count(signal.shape[-1])
    return torch.fft.ifft(signal, SPAN * count, norm="forward")[..., :count]


def ambiguity(pilots: Tensor) -> Tensor:
    """``|Σ xₖ* xⱼ exp(2πi f lag)|²`` ``(..., K, K, 2 D)`` for pilots ``(..., K, L, F)``. Negative lags come last."""
    count = delay_count(pilots.shape[-1])
    products = (pilots.conj()[..., :, None, :, :] * pilots[..., None, :, :, :]).sum(-2)
    power = squared(torch.fft.fft(products, SPAN * count))
    return torch.cat([power[..., :count], power[..., -count:]], -1)


def coupling(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """How the pilots ``(..., K, L, F)`` couple users and delays.

    Returns:
        The power ``(..., K, K)`` that user ``j`` leaks into a least-squares tap of user ``k``, for a channel of
        unit power; and the transform ``(..., K, D + 1)`` of the squared coherence of each user's own delays.
    """
    count, energy = delay_count(pilots.shape[-1]), squared(pilots).sum((-2, -1))
    shares = ratio(ambiguity(pilots), energy.square()[..., None, None])
    # Channels gather in the first half of the window, so that lags of over half its length hardly occur.
    leak = torch.cat([shares[..., : count // 2], shares[..., -count // 2 :]], -1).mean(-1)
    own = shares.diagonal(dim1=-3, dim2=-2).mT
    return leak * (1 - torch.eye(leak.shape[-1], device=leak.device)), torch.fft.rfft(own).real


def smear(value: Tensor, coherence: Tensor) -> Tensor:
    """The sum of ``value`` ``(..., D)`` around each delay, weighted by the ``coherence`` that `coupling` gives."""
    count = value.shape[-1]
    return torch.fft.irfft(torch.fft.rfft(value, 2 * count) * coherence)[..., :count]


@torch.no_grad()
def window(pilots: Tensor) -> Tensor:
    """The delays ``(..., K, D)`` that each user may have, given the pilots ``(T, ..., K, L, F)``.

    A window ends where the user's pilots, so delayed, would look like its own or another user's. Users who look
    alike with no delay at all are refused.
    """
    shared, most = pilots.real.new_zeros(()), pilots.real.new_zeros(())
    for slot in pilots:
        energy = squared(slot).flatten(-2)
        shared = shared + ambiguity(slot)
        most = most + energy.sum(-1, keepdim=True) * ((energy > 0).to(energy.dtype) @ energy.mT)
    # A slot in which the other user is absent tells the two apart as well.
    present = squared(pilots).flatten(-2)
    together = ratio(((present > 0).to(most.dtype) @ present.mT > 0).sum(0), (present.sum(-1, True) > 0).sum(0))
    share = ratio(shared, most[..., None]) * together[..., None]
    count, own = share.shape[-1] // 2, torch.eye(share.shape[-2], dtype=torch.bool, device=share.device)
    _refuse_alike((share[..., 0] > SAME) & ~own)
    high = torch.maximum(share[..., :count], share.flip(-1).roll(1, -1)[..., :count]) > ALIAS
    # The lobe around a lag of zero is the limit of resolution, and no alias.
    aliased = (high & ~high.cummin(-1).values).any(-2)
    length = count - aliased.cummax(-1).values.sum(-1, keepdim=True)
    delay = steps(pilots.shape[-1], pilots.device)
    return (EARLY * delay >= -length) & (EARLY * delay < (EARLY - 1) * length)


def _refuse_alike(alike: Tensor) -> None:
    if not alike.is_meta and alike.any():
        first, second = sorted(alike.nonzero()[0, -2:].tolist())
        raise ValueError(
            f"Users {first} and {second} send the same pilots, up to a factor{at_stations(alike.any((-2, -1)))}, so "
            "they cannot be told apart; they need different ports or scrambling identities."
        )
