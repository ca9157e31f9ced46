"""5G NR pilots and data, sent through recorded wideband channels."""

import math
from numbers import Real
from typing import Any

import torch

from ..core.arguments import as_tensor, complex_dtype, whole
from ..core.arrays import Array
from ..core.memory import check_memory
from ..linalg.basics import ratio, squared
from ..ofdm import Grid, Sample
from ..signals.numerology import BLOCK, SYMBOLS, checked_spacing
from .replay import own_users_first
from .settings import own_generator
from .wideband import cell_pilots, slot_numbers, with_data

USERS = 4  # By default this many recorded users are the cell's own, which is what one symbol of DMRS has ports for.


class WidebandReplay:
    """Sends the pilots and the data of `WidebandScenario` through recorded frequency responses, one for each slot.

    A tone where a user's response is all zero, or NaN on any antenna, is a gap. The user sends nothing there, its true
    channel is given as zero, and `lightning.Evaluation` does not score it.

    Args:
        channels: ``(T, M, N, F)``: slots, users, antennas and evenly spaced tones in rising order.
        spacing: of the tones, in Hz.
        users: the cell's own, as for `Replay`. Default: the first 4. The others fill other cells of the same size.
        snr_db: sets the noise, as the median over the cell's users of the SNR at each antenna, outside the gaps.
        array: the array, kept for estimators that want it.
        additional_position: the number of further bursts of DMRS in a slot.

    Example:
        >>> responses = slots.channel[..., 0, :].clone()
        >>> responses[..., 30:36] = torch.nan
        >>> grid, channel = tg.WidebandReplay(responses, 30e3, users=2).sample(3, generator)
        >>> grid, bool(grid.pilots[..., 30:36].any())
        (Grid(batch=(), T=3, N=8, K=2, S=14, F=72, spacing=30000), False)
    """

    channels: torch.Tensor
    spacing: float
    users: int
    antennas: int
    array: Array | None
    additional_position: int
    noise: float

    def __init__(
        self,
        channels: Any,
        spacing: float,
        users: int | list[int] | None = None,
        *,
        snr_db: float = 10.0,
        array: Array | None = None,
        additional_position: int = 0,
    ) -> None:
        channels = as_tensor("channels", channels)
        if channels.ndim != 4 or not channels.numel() or channels.shape[-1] < BLOCK or channels.isinf().any():
            raise ValueError(
                f"channels has shape {tuple(channels.shape)}; it needs (T, users, N, F), with at least {BLOCK} tones "
                "and nothing infinite."
            )
        if not isinstance(snr_db, Real) or not math.isfinite(snr_db):
            raise ValueError(f"snr_db is {snr_db!r}; it needs a finite number.")
        if array is not None and array.antennas != channels.shape[2]:
            raise ValueError(f"array has {array.antennas} antennas; it needs the {channels.shape[2]} of the channels.")
        own, order = own_users_first(min(USERS, channels.shape[1]) if users is None else users, channels.shape[1])
        channels = channels.to(complex_dtype(channels.dtype))[:, order]
        self.channels = torch.where(channels.isnan().any(2, keepdim=True), 0, channels)
        self.spacing, self.users, self.antennas, self.array = (
            checked_spacing(spacing),
            len(own),
            channels.shape[2],
            array,
        )
        self.snr_db, self.additional_position = snr_db, additional_position
        power = squared(self.channels[:, : self.users].to(torch.complex128)).mean(2)
        gain = ratio(power.sum((0, 2)), (power > 0).sum((0, 2)))
        if not gain.all():
            silent = [user for user, heard in zip(own, gain.tolist(), strict=True) if not heard]
            raise ValueError(f"The channels of users {silent} are all gaps; choose others with users.")
        self.noise = float(gain.quantile(0.5)) * 10 ** (-snr_db / 10)
        cell_pilots(0, self.users, 1, [0], additional_position)  # This refuses a DMRS that the standard does not have.

    def __len__(self) -> int:
        return len(self.channels)

    def replace(self, **settings: Any) -> "WidebandReplay":
        """The same channels with some settings changed. Users are counted with the cell's own first."""
        kept = {name: getattr(self, name) for name in ("spacing", "users", "snr_db", "array", "additional_position")}
        return WidebandReplay(self.channels, **kept | settings)

    def sample(self, slots: int, generator: torch.Generator | None = None, *, start: int = 0) -> Sample:
        """The signals and the true channels of the ``slots`` recorded slots from ``start``, on the channels' device."""
        if whole("start", start, 0) + whole("slots", slots, 1) > len(self):
            raise ValueError(
                f"start is {start} and slots {slots}; together they need to fit in the {len(self)} recorded."
            )
        generator, channels = own_generator(generator), self.channels[start : start + slots]
        width, numbers = channels.shape[-1], slot_numbers(range(start, start + slots), self.spacing)
        shape = (slots, self.antennas, SYMBOLS, width)
        check_memory(math.prod(shape) * (self.users + 2), slots=slots, antennas=self.antennas, tones=width)
        noise = torch.randn(shape, dtype=channels.dtype, generator=generator, device=generator.device)
        received, known = noise.to(channels.device) * math.sqrt(self.noise), []
        for cell, users in enumerate(channels.split(self.users, 1)):
            pilots = cell_pilots(cell, self.users, math.ceil(width / BLOCK), numbers, self.additional_position)
            known.append(pilots[:, : users.shape[1], :, :width].to(channels))
            received = received + torch.einsum("tknf,tksf->tnsf", users, with_data(known[-1], generator))
        own = channels[:, : self.users]
        measured = own.any(2, keepdim=True)
        grid = Grid(received, known[0] * measured, self.spacing, known[0].any((1, 3))[..., None] & measured.any(1))
        return Sample(grid, own[..., None, :].expand(-1, -1, -1, SYMBOLS, -1))
