"""`torchgevd.nr.PUSCHReceiver` in the place of Sionna's."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from .. import nr, ofdm
from .._stored import Stored, without_search
from ..core.arguments import as_tensor, complex_dtype, one_of, whole
from ..core.arrays import AntennaLayout
from ..linalg.checks import finite
from ..nr.receiver import ITERATIONS, ROUNDS
from ..nr.receiving.patches import User
from ..nr.receiving.rounds import Rounds, rescaled
from ..signals.numerology import SYMBOLS
from .estimator import ChannelEstimator
from .pusch import codes_of, settings


class Reception(NamedTuple):
    """What `PUSCHReceiver.receive` returns.

    Attributes:
        bits: ``[batch, tx, tb_size]``.
        crc_status: ``[batch, tx]``, true where a transport block passes its CRC.
        llr: ``[batch, tx, coded bit]``: the detector's last extrinsic LLRs, as Sionna's ``TBDecoder`` takes them.
        estimate: an `ofdm.Estimate` that has learnt from all that was decoded. Its leading axes are ``(batch, rx)``
            and one slot, or with ``one_drop`` they are ``(rx,)`` and the batch. Its users are all layers of all ``tx``.

    Example:
        >>> link = tg.sionna.CellularLink(resource_blocks=2, cells=1)
        >>> reception = tg.sionna.PUSCHReceiver(link.transmitter()).receive(link.draw(seed=0).received(no=0.01))
        >>> reception.crc_status, reception.estimate.channel.shape
        (tensor([[True, True, True, True]]), torch.Size([1, 1, 1, 4, 16, 14, 24]))
    """

    bits: Tensor
    crc_status: Tensor
    llr: Tensor
    estimate: ofdm.Estimate


class PUSCHReceiver(Stored, nn.Module):
    """In place of Sionna's ``PUSCHReceiver``: ``(y, no) -> bits``. It needs no training and no true statistics.

    It hands the transmitter's users to `torchgevd.nr.PUSCHReceiver`. ``no`` is not used, since the noise is learnt with
    the interference.

    Args:
        transmitter: Sionna's ``PUSCHTransmitter``.
        array: the layout of each receiver's antennas, as for `ChannelEstimator`.
        rounds, iterations, early_stop, neighbors, fast: as for `torchgevd.nr.PUSCHReceiver`.
        one_drop: whether the batch holds the slots of one drop, so that it learns from all of them together.
        return_tb_crc_status: whether a call gives ``(bits, crc_status)``.
        stream_management: Sionna's, if there are several receivers. They share what the decoder knows of all users.
        input_domain: "freq" for ``y`` ``[batch, rx, rx_ant, symbol, fft_size]``, or "time" for
            ``[batch, rx, rx_ant, sample]``.
        l_min: in the time domain, the channel's smallest lag.

    Attributes:
        transmitter: assign another one when the next slot has another number or other users.
        slot_number: assigning it builds that transmitter from this one's configurations.
        resource_grid: whose pilots are used. Assign another, or a list with one for each batch item.

    Example:
        >>> from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
        >>> transmitter = PUSCHTransmitter(PUSCHConfig())
        >>> x, bits = transmitter(2)
        >>> y = x + 0.1 * torch.randn(x.shape, dtype=x.dtype, generator=generator)
        >>> torch.equal(tg.sionna.PUSCHReceiver(transmitter)(y, 0.01), bits)
        True
    """

    transmitter: Any

    def __init__(
        self,
        transmitter: Any,
        array: AntennaLayout | None = None,
        *,
        rounds: int = ROUNDS,
        iterations: int = ITERATIONS,
        early_stop: bool = True,
        neighbors: bool = True,
        one_drop: bool = False,
        fast: bool = False,
        return_tb_crc_status: bool = False,
        stream_management: Any = None,
        input_domain: str = "freq",
        l_min: int | None = None,
    ) -> None:
        super().__init__()
        if one_of("input_domain", input_domain, ("freq", "time")) == "time" and l_min is None:
            raise ValueError("l_min is not given; the time domain needs the channel's smallest lag, such as -6.")
        self.rounds, self.iterations = whole("rounds", rounds, 1), whole("iterations", iterations, 1)
        self.early_stop, self.neighbors, self.return_tb_crc_status = early_stop, neighbors, return_tb_crc_status
        self.input_domain, self.l_min = input_domain, l_min
        grid = _checked(transmitter).resource_grid
        self.channel_estimator = ChannelEstimator(grid, array, one_drop=one_drop, fast=fast)
        self._served = _served(stream_management, grid)
        self.transmitter = transmitter
        self.register_load_state_dict_pre_hook(without_search)

    def __setattr__(self, name: str, value: Any) -> None:
        # Sionna's objects are no submodules, since ``.to(torch.float32)`` would then drop half of their pilots.
        if name == "transmitter":
            self.channel_estimator.resource_grid = _checked(value).resource_grid
            vars(self)[name] = value
        elif name == "slot_number":
            self.transmitter = _in_slot(self.transmitter, value)
        elif name == "resource_grid":
            self.channel_estimator.resource_grid = value
        else:
            super().__setattr__(name, value)

    @property
    def resource_grid(self) -> Any:
        """The transmitter's, unless another was assigned."""
        return self.channel_estimator.resource_grid

    @property
    def slot_number(self) -> int:
        """The transmitter's."""
        return self.transmitter._carrier_config.slot_number

    def forward(self, y: Tensor, no: Any = None) -> Any:
        # The sizes and the rounds inside depend on the signals, which torch.compile cannot trace.
        return (torch.compiler.disable(self._bits) if torch.compiler.is_compiling() else self._bits)(y)

    def _bits(self, y: Tensor) -> Any:
        bits, passed = self._results(self._run(y))
        return (bits, passed) if self.return_tb_crc_status else bits

    def receive(self, y: Tensor, no: Any = None) -> Reception:
        """The same bits with their CRC status, the LLRs and the `Estimate`, which always takes the full estimator."""
        parts = self._run(y)
        llr = torch.cat([torch.stack([part.llr(user) for user in range(len(part.users))], 1) for part in parts])
        stations = [pytree.tree_map(lambda *x: torch.stack(x, 1), *part.final_estimates()) for part in parts]
        estimate = rescaled(pytree.tree_map(lambda *x: torch.cat(x), *stations), torch.cat([x.unit for x in parts]))
        if self.channel_estimator.one_drop:
            estimate = pytree.tree_map(lambda x: x[:, :, 0].transpose(0, 1), estimate)
        return Reception(*self._results(parts), llr, estimate)

    def _results(self, parts: list[Rounds]) -> tuple[Tensor, Tensor]:
        results = zip(*(part.results() for part in parts), strict=True)
        bits, passed = (torch.cat([torch.stack(users, 1) for users in result]) for result in results)
        return bits[..., : self.transmitter._tb_encoder.k], passed

    def _run(self, y: Tensor) -> list[Rounds]:
        adapter, y = self.channel_estimator, self._in_frequency(y)
        users, grid = self._users(adapter.pattern(y)[0].to(y).expand(len(y), -1, -1, -1)), self.resource_grid
        if y.shape[1] != len(self._served):
            raise ValueError(
                f"y has {y.shape[1]} receivers, and stream_management {len(self._served)}; it needs one that says "
                "which receiver decodes which transmitter."
            )
        first, numbers = self.transmitter._pusch_configs[0].symbol_allocation[0], [self.slot_number]
        if grid is not self.transmitter.resource_grid or len(adapter._grids) > 1:
            first, numbers = adapter.place_in_frame() or (0, [])
        core = nr.PUSCHReceiver(rounds=self.rounds, iterations=self.iterations, early_stop=self.early_stop)
        core.estimator, core.neighbors = adapter.estimator, self.neighbors
        core.check_antennas(y.shape[2], y.shape[-1])

        def in_slot(x: Tensor) -> Tensor:
            return pad(x, (0, 0, first, SYMBOLS - first - grid.num_ofdm_symbols))

        users = [User(x.code, in_slot(x.pilots), in_slot(x.hops), in_slot(x.data)) for x in users]
        slots = numbers * (len(y) // len(numbers)) if numbers else None
        # One receiver decodes all users, however many a later transmitter has.
        served = None if self._served.all() else self._served.view(len(self._served), len(users), -1).any(-1).tolist()
        options: dict[str, Any] = {"served": served, "one_drop": adapter.one_drop}
        return core.run(in_slot(y), users, slots, grid.subcarrier_spacing, [None] * len(users), **options)

    def _users(self, pilots: Tensor) -> list[User]:
        """The transmitter's users on the symbols of their allocation."""
        mask = self.transmitter.resource_grid.pilot_pattern.mask
        if not torch.equal(mask.cpu(), self.resource_grid.pilot_pattern.mask.cpu()):
            raise ValueError(
                "resource_grid has its pilots on other elements than the transmitter, so the data differ too; it "
                "needs receiver.transmitter assigned."
            )
        data = (mask[0, 0] == 0).cpu()
        each = zip(codes_of(self.transmitter), pilots.split(mask.shape[1], 1), strict=True)
        return [User(code, own, torch.ones_like(data)[None], data) for code, own in each]

    def _in_frequency(self, y: Tensor) -> Tensor:
        y = as_tensor("y", y)
        y = finite("y", y.to(complex_dtype(y.dtype)))
        if self.input_domain == "freq":
            return y
        from sionna.phy.ofdm import OFDMDemodulator

        if y.ndim != 4:
            raise ValueError(f"y has shape {tuple(y.shape)}; the time domain needs [batch, rx, rx_ant, sample].")
        sizes = self.resource_grid.fft_size, self.l_min, self.resource_grid.cyclic_prefix_length
        return OFDMDemodulator(*sizes, **settings(y))(y)


def _checked(transmitter: Any) -> Any:
    if not hasattr(transmitter, "_tb_encoder"):
        raise ValueError(f"transmitter is a {type(transmitter).__name__}; it needs Sionna's PUSCHTransmitter.")
    return transmitter


def _in_slot(transmitter: Any, number: int) -> Any:
    """A transmitter like this one, for the slot of this ``number``."""
    configs = copy.deepcopy(transmitter._pusch_configs)
    for config in configs:
        config.carrier.slot_number = whole("slot_number", number, 0) % config.carrier.num_slots_per_frame
    options = {"precision": transmitter.precision, "device": transmitter.device}
    return type(transmitter)(configs, transmitter._return_bits, transmitter._output_domain, **options)


def _served(stream_management: Any, resource_grid: Any) -> Tensor:
    """Which receiver detects which layer, ``(rx, K)``."""
    layers = (resource_grid.num_tx, resource_grid.num_streams_per_tx)
    association: Any = (
        np.ones((1, *layers)) if stream_management is None else getattr(stream_management, "stream_association", None)
    )
    if np.shape(association)[1:] != layers:
        raise ValueError(
            f"stream_management is {stream_management!r}; it needs Sionna's StreamManagement for {layers[0]} "
            f"transmitters with {layers[1]} streams each."
        )
    return torch.as_tensor(association).flatten(1) > 0
