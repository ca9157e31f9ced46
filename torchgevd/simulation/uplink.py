"""Sending pilots, data and noise through given channels."""

from typing import Any

import torch
from torch import Tensor

from .._stored import Stored
from ..core.arguments import as_tensor, one_of, whole
from ..core.constellations import checked_constellation, draw_normal, draw_symbols
from ..core.memory import check_memory
from ..linalg.basics import concatenate, diagonal, hermitian
from ..linalg.checks import hermitian_matrices, refuse
from ..linalg.first_order import is_tracked
from ..linalg.singular import is_definite
from ..linalg.spectrum import square_root
from ..model.blocks import Blocks, checked_codebook, checked_power
from ..model.sample import Sample
from .geometry import uniform

SCHEDULES = ("random", "orthogonal", "fixed", "own-fixed")
PILOTS = 10  # The paper has this many.
BLOCK_LENGTH = 200  # A coherence block has this many samples by default.
# This many received samples are drawn at a time. It fixes the order of the random draws, so a seed gives the same
# signals on every device, and `part_size` may not choose it.
DRAWN_AT_ONCE = 2**19


def checked_covariance(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """``value`` as complex128, after checking that it is Hermitian positive semidefinite."""
    matrices = hermitian(hermitian_matrices(name, as_tensor(name, value, device).to(torch.complex128)))
    message = f"{name} has a negative eigenvalue{{at}}; it needs positive semidefinite matrices."
    return refuse(matrices, ~is_definite(matrices, -1e-5), message)


def _checked_home(home: Any, users: int, others: int, device: torch.device) -> Tensor:
    """Each user's cell ``(K + J,)``, numbered from 0 without gaps."""
    if home is None:
        return torch.arange(users + others, device=device) // users
    cell = as_tensor("home", home, device).double()
    if cell.shape != (users + others,) or not (cell == cell.round()).all():
        raise ValueError(
            f"home has shape {tuple(cell.shape)}, or is not whole; it needs a cell's number for each of the "
            f"{users + others} users of all cells."
        )
    return cell.unique(return_inverse=True)[1]


class Uplink(Stored):
    """How ``users`` users of this cell and ``others`` of other cells send to ``antennas`` antennas.

    Args:
        noise: a variance, or a covariance ``(N, N)``.
        pilots: ``P``. Default: the size of ``codebook``, or 10. An orthogonal schedule gets more if it needs them to
            leave one spare in every cell, from which the fits learn the other cells' interference.
        data_samples: ``U``, which may be 0. Default: what is left of 200 samples.
        power: of this cell's users, one number or ``(K,)``.
        data_power: the same for their data, if it differs from the power of the pilots.
        interference_power: of the other cells' users, one number or ``(J,)``.
        constellation: ``"bpsk"``, ``"qpsk"``, ``"16qam"``, ``"64qam"``, ``"256qam"`` or ``"gaussian"``.
        schedule: ``"random"``; ``"orthogonal"``, where each cell deals its pilots anew in each block, with no two of
            its users on one; ``"fixed"`` for pilots dealt in turn to all users; or ``"own-fixed"`` to ours alone.
        home: the cell of each user ``(K + J,)``, for the orthogonal schedule. Default: a cell for each ``K`` in turn.
        schedule_repeats: a random schedule is kept for this many blocks, as over the subcarriers of a slot.
        assignment: the fixed pilots of the users of all cells, ``(K + J,)``, in place of those dealt in turn.
        codebook: ``(P, P)``, as in `Blocks`.
        activity: the chance that a user of this cell sends in a block, one number or ``(K,)``.
    """

    assignment: Tensor | None = None
    home: Tensor | None = None

    def __init__(
        self,
        users: int,
        others: int,
        antennas: int,
        device: torch.device,
        *,
        noise: Any = 1.0,
        pilots: int | None = None,
        data_samples: int | None = None,
        power: Any = 1.0,
        data_power: Any = None,
        interference_power: Any = 1.0,
        constellation: str = "qpsk",
        schedule: str = "random",
        codebook: Any = None,
        activity: Any = 1.0,
        schedule_repeats: int = 1,
        assignment: Any = None,
        home: Any = None,
    ) -> None:
        self.schedule = one_of("schedule", schedule, SCHEDULES)
        busiest = 0
        if self.schedule == "orthogonal":
            self.home = _checked_home(home, users, others, device)
            busiest = int(self.home.unique(return_counts=True)[1].max())
        if pilots is None:
            pilots = max(PILOTS, busiest + 1) if codebook is None else len(codebook)
        self.pilots = whole("pilots", pilots, 2)
        if self.pilots < busiest:
            raise ValueError(
                f"pilots is {pilots}; an orthogonal schedule needs one for each of a cell's {busiest} users."
            )
        default = max(0, BLOCK_LENGTH - self.pilots)
        self.data_samples = whole("data_samples", default if data_samples is None else data_samples, 0)
        check_memory(4 * self.pilots**2, pilots=self.pilots)
        self.power = checked_power("power", power, (users,), device)
        self.data_power = None if data_power is None else checked_power("data_power", data_power, (users,), device)
        self.interference_power = checked_power("interference_power", interference_power, (others,), device)
        self.constellation = checked_constellation(constellation)
        self.schedule_repeats = whole("schedule_repeats", schedule_repeats, 1)
        self.codebook = checked_codebook(codebook, self.pilots, device)
        if assignment is not None:
            index = as_tensor("assignment", assignment, device).double()
            if index.shape != (users + others,) or not (index == index.round().clamp(0, self.pilots - 1)).all():
                raise ValueError(
                    f"assignment has shape {tuple(index.shape)}, or is out of range; it needs a pilot from 0 to "
                    f"{self.pilots - 1} for each of the {users + others} users of all cells."
                )
            self.assignment = index.long()
        chance = as_tensor("activity", activity, device).double()
        if chance.shape not in ((), (users,)) or not ((chance >= 0) & (chance <= 1)).all():
            raise ValueError(f"activity is {activity}; it needs one number from 0 to 1, or K = {users} of them.")
        self.activity = chance.expand(users)
        noise = as_tensor("noise", noise, device)
        if noise.ndim == 0:
            noise = noise * torch.eye(antennas, dtype=torch.float64, device=device)
        if noise.shape != (antennas, antennas):
            raise ValueError(f"noise has shape {tuple(noise.shape)}; it needs one number or (N, N), N = {antennas}.")
        self.noise = checked_covariance("noise", noise)

    def check_size(self, blocks: int) -> None:
        """Raise if this many ``blocks`` do not fit in memory."""
        everyone, antennas = len(self.power) + len(self.interference_power), len(self.noise)
        each = (antennas + len(self.power)) * (self.pilots + self.data_samples) + 2 * everyone * (
            antennas + self.pilots
        )
        sizes = {"blocks": blocks, "antennas": antennas, "pilots": self.pilots, "data_samples": self.data_samples}
        check_memory(blocks * each / 2, **sizes)  # Signals are in single precision unless asked otherwise.

    def fixed_index(self) -> Tensor:
        """The pilot of every user in every cell under the fixed schedule, ``(K + J,)``."""
        everyone = torch.arange(len(self.power) + len(self.interference_power), device=self.power.device)
        return everyone % self.pilots if self.assignment is None else self.assignment

    def are_fixed(self) -> Tensor:
        """The users ``(K + J,)`` who keep the pilot of `fixed_index`."""
        everyone = torch.arange(len(self.power) + len(self.interference_power), device=self.power.device)
        return everyone < {"own-fixed": len(self.power), "fixed": len(everyone)}.get(self.schedule, 0)

    def sharing(self, users: Tensor) -> Tensor:
        """The probability that each of ``users`` ``(...)`` has the pilot of each other user, ``(..., K + J)``."""
        index = self.fixed_index()
        chance = torch.where(self.are_fixed(), (index[users][..., None] == index).double(), 1 / self.pilots)
        if self.home is not None:
            chance = chance * (self.home[users][..., None] != self.home)
        return chance.scatter(-1, users[..., None], 0)

    def _draw_index(self, blocks: int, generator: torch.Generator) -> Tensor:
        """A random pilot for every user in every cell, ``(T, K + J)``, on the generator's device."""
        if self.home is None:
            everyone = len(self.power) + len(self.interference_power)
            return torch.randint(self.pilots, (blocks, everyone), generator=generator, device=generator.device)
        home = self.home.to(generator.device)
        ordered, order = home.sort(stable=True)
        place_in_cell = order.argsort() - torch.searchsorted(ordered, home)
        shuffled = uniform((blocks, int(home.max()) + 1, self.pilots), generator).argsort(-1)
        return shuffled[:, home, place_in_cell]

    def send(self, channels: Tensor, generator: torch.Generator, power: Any = None) -> Sample:
        """Blocks received through ``channels`` ``(T, K + J, N)``, in their precision and on their device.

        ``power`` ``(T, K)`` or ``(K,)`` replaces that of this cell's users. The channels may hold the antennas
        of several stations, one after the other, whose noise is independent.
        """
        count, everyone, antennas = channels.shape
        self.check_size(count)
        users, dtype, device = len(self.power), channels.dtype, channels.device
        index = self._draw_index(count, generator).to(device).repeat_interleave(self.schedule_repeats, 0)[:count]
        index = torch.where(self.are_fixed(), self.fixed_index(), index)
        active = uniform((count, users), generator).to(device) < self.activity
        own = channels if everyone == users and active.all() else channels[:, :users] * active[..., None]
        others = channels[:, users:] * self.interference_power.sqrt().to(dtype)[:, None]
        power = self.power if power is None else checked_power("power", power, (users,), device, count)

        def amplitudes(power: Tensor) -> Tensor:
            """``√p`` of all users, ``(T, K + J, 1)``. It scales the symbols, which spares a copy of the channels."""
            parts = active * power.sqrt(), self.interference_power.sqrt().expand(count, -1)
            return torch.cat(parts, dim=1)[..., None].to(dtype)

        white = not is_tracked(self.noise) and torch.equal(self.noise, self.noise.diagonal().diag())
        colour = (diagonal(self.noise).sqrt()[:, None] if white else square_root(self.noise)).to(dtype)

        def receive(gains: Tensor, amplitude: Tensor, symbols: Tensor) -> Tensor:
            noise = draw_normal((len(gains), antennas, symbols.shape[-1]), generator).to(device, dtype)
            noise = noise.unflatten(1, (-1, len(self.noise)))
            noise = (colour * noise if white else colour @ noise).flatten(1, 2)
            return torch.baddbmm(noise, gains.mT, amplitude * symbols.to(device, dtype))

        def receive_data(gains: Tensor, amplitude: Tensor) -> Tensor:
            drawn = draw_symbols(self.constellation, (len(gains), everyone, self.data_samples), generator)
            kept.append(drawn[:, :users].to(device, dtype, copy=True))
            return receive(gains, amplitude, drawn)

        sent, data, symbols = amplitudes(power), None, None
        pilot = receive(channels, sent, self.codebook.to(dtype)[index])
        if self.data_samples:
            kept: list[Tensor] = []
            sent = sent if self.data_power is None else amplitudes(self.data_power)
            step = max(1, DRAWN_AT_ONCE // (antennas * self.data_samples))
            parts = map(receive_data, channels.split(step), sent.split(step))
            data = concatenate(parts, count, dim=0)
            symbols = torch.cat(kept).mul_(active[..., None])
        blocks = Blocks(pilot, data, torch.where(active, index[:, :users], -1), self.codebook, power, self.data_power)
        return Sample(blocks, own, others, self.noise, symbols)
