"""A whole PUSCH receiver that iterates between estimation, detection and Sionna's LDPC decoder."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from .. import ofdm
from ..core.arguments import as_tensor, complex_dtype, one_of, whole
from ..core.arrays import AntennaLayout
from ..nr import NeighborSearch
from ..ofdm.data_aided import Loop
from ..ofdm.detector import Symbols
from ..signals.numerology import SYMBOLS
from .decoder import Code, Decoding, Placement, settings
from .estimator import ChannelEstimator

ROUNDS, ITERATIONS = 8, 5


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


class PUSCHReceiver(nn.Module):
    """In place of Sionna's ``PUSCHReceiver``: ``(y, no) -> bits``. It needs no training and no true statistics.

    It finds the DMRS of other cells and estimates their users with its own. Each round then detects with
    `ofdm.Detector`, runs a few iterations of the LDPC decoder, and learns the channels and the interference again from
    the soft symbols. A code block that passes its CRC is cancelled and not decoded further. ``no`` is not used, since
    the noise is learnt with the interference.

    Args:
        transmitter: Sionna's ``PUSCHTransmitter``.
        array: the layout of each receiver's antennas, as for `ChannelEstimator`.
        rounds: the most rounds.
        iterations: of the LDPC decoder in each round. It keeps its messages from one round to the next.
        early_stop: whether to stop on the CRC. Without it, the LLRs are differentiable in ``y``.
        neighbors: whether to search for other cells, with `torchgevd.nr.find_neighbors`.
        one_drop: whether the batch holds the slots of one drop, so that it learns from all of them together.
        fast: as for `torchgevd.ofdm.ChannelEstimator`, in the first pass.
        return_tb_crc_status: whether a call gives ``(bits, crc_status)``.
        stream_management: Sionna's, if there are several receivers. They share what the decoder knows of all users.
        input_domain: "freq" for ``y`` ``[batch, rx, rx_ant, symbol, fft_size]``, or "time" for
            ``[batch, rx, rx_ant, sample]``.
        l_min: in the time domain, the channel's smallest lag.

    Reference:
        X. Wang and H. V. Poor, "Iterative (turbo) soft interference cancellation and decoding for coded CDMA", 1999.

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
        if not hasattr(transmitter, "_tb_encoder"):
            raise ValueError(f"transmitter is a {type(transmitter).__name__}; it needs Sionna's PUSCHTransmitter.")
        if one_of("input_domain", input_domain, ("freq", "time")) == "time" and l_min is None:
            raise ValueError("l_min is not given; the time domain needs the channel's smallest lag, such as -6.")
        self.rounds, self.iterations = whole("rounds", rounds, 1), whole("iterations", iterations, 1)
        self.early_stop, self.neighbors, self.return_tb_crc_status = early_stop, neighbors, return_tb_crc_status
        self.input_domain, self.l_min = input_domain, l_min
        self.channel_estimator = ChannelEstimator(transmitter.resource_grid, array, one_drop=one_drop, fast=fast)
        # It is no submodule, since ``.to(torch.float32)`` would then drop half of its pilots.
        vars(self)["transmitter"] = transmitter
        self._search = NeighborSearch(memory=0)
        self._served = _served(stream_management, transmitter.resource_grid)
        self._codes: dict[tuple[torch.device, torch.dtype], tuple[Code, Placement]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_codes": {}}

    @property
    def resource_grid(self) -> Any:
        """The transmitter's."""
        return self.transmitter.resource_grid

    def forward(self, y: Tensor, no: Any = None) -> Any:
        # The sizes and the rounds inside depend on the signals, which torch.compile cannot trace.
        return (torch.compiler.disable(self._bits) if torch.compiler.is_compiling() else self._bits)(y)

    def _bits(self, y: Tensor) -> Any:
        bits, passed = map(torch.cat, zip(*(decoding.result() for decoding, *_ in self._run(y)), strict=True))
        return (bits, passed) if self.return_tb_crc_status else bits

    def receive(self, y: Tensor, no: Any = None) -> Reception:
        """The same bits with their CRC status, the LLRs and the `Estimate`, which costs one more step of learning."""
        parts, estimates = [], []
        for decoding, llr, loops, placement in self._run(y):
            for loop in loops:
                loop.learn(placement.on_grid(decoding.prior()))
            parts.append((*decoding.result(), llr))
            estimates.append(_stacked([loop.estimate for loop in loops]))
        bits, passed, llr = map(torch.cat, zip(*parts, strict=True))
        return Reception(bits, passed, llr, estimates[0] if self.channel_estimator.one_drop else _stacked(estimates))

    def _drops(self, y: Tensor) -> list[list[ofdm.Grid]]:
        """For each drop, the grid of each receiver."""
        y = as_tensor("y", y)
        y = y.to(complex_dtype(y.dtype))
        if self.input_domain == "time":
            from sionna.phy.ofdm import OFDMDemodulator

            if y.ndim != 4:
                raise ValueError(f"y has shape {tuple(y.shape)}; the time domain needs [batch, rx, rx_ant, sample].")
            sizes = self.resource_grid.fft_size, self.l_min, self.resource_grid.cyclic_prefix_length
            y = OFDMDemodulator(*sizes, **settings(y))(y)
        grid = self.channel_estimator.grid(y)
        if y.shape[1] != len(self._served):
            raise ValueError(
                f"y has {y.shape[1]} receivers, and stream_management {len(self._served)}; it needs one that says "
                "which receiver decodes which transmitter."
            )
        fields: Any = grid.received, grid.pilots, grid.reserved
        fields = (x.reshape(-1, y.shape[1], *x.shape[len(grid.batch_shape) :]) for x in fields)
        return [
            [
                ofdm.Grid(received, pilots, grid.spacing, reserved)
                for received, pilots, reserved in zip(*drop, strict=True)
            ]
            for drop in zip(*fields, strict=True)
        ]

    def _prepared(self, like: Tensor) -> tuple[Code, Placement]:
        if (key := (like.device, like.dtype)) not in self._codes:
            with torch.inference_mode(False), torch.no_grad():  # A later call may need gradients.
                self._codes[key] = Code(self.transmitter._tb_encoder, like), Placement(self.transmitter, like.device)
        return self._codes[key]

    def _started(self, grid: ofdm.Grid, placement: Placement) -> Loop:
        """One receiver's loop on one drop, after its pilots and those of the other cells that it hears."""
        if self.neighbors:
            # The search needs the whole slot, and Sionna's grid has only the symbols of the allocation.
            config = self.transmitter._pusch_configs[0]
            first, count = config.symbol_allocation
            slot = [pad(x, (0, 0, first, SYMBOLS - first - count)) for x in (grid.received, grid.pilots, grid.reserved)]  # type: ignore[arg-type]
            found = self._search(ofdm.Grid(slot[0], slot[1], grid.spacing, slot[2]), config.carrier.slot_number)
            grid = grid.with_neighbors(found[..., first : first + count, :])
        symbols = Symbols(grid, [placement.bits] * grid.users, placement.data)
        return Loop(self.channel_estimator.estimator.solve(grid), grid, symbols)

    def _run(self, y: Tensor) -> Iterator[tuple[Decoding, Tensor, list[Loop], Placement]]:
        """Each drop's decoding, with its last LLRs. Drops differ in their neighbours and in their number of rounds."""
        for grids in self._drops(y):
            code, placement = self._prepared(like := grids[0].received)
            loops = [self._started(grid, placement) for grid in grids]
            decoding, prior = Decoding(code, len(like), self.early_stop), None
            served = self._served.to(like.real)[:, None, :, None, None, None]
            for remaining in reversed(range(self.rounds)):
                llr = torch.stack([loop.symbols.llr(prior, loop.detect(prior)) for loop in loops])
                decoding.iterate(llr := placement.coded((served * llr).sum(0)), self.iterations)
                if decoding.finished or not remaining:
                    break
                prior = placement.on_grid(decoding.prior())
                for loop in loops:
                    loop.learn(prior)
            yield decoding, llr, loops, placement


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


def _stacked(estimates: list[ofdm.Estimate]) -> ofdm.Estimate:
    return pytree.tree_map(lambda *parts: torch.stack(parts), *estimates)
