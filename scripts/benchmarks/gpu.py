"""The modules on a GPU, beside the same call on the CPU."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torchgevd as tg
from tests.support import seed, stacked
from torchgevd import nr, ofdm

from .tables import header, row

# A label, the module to call, its arguments, and the true channels or bits.
Case = tuple[str, torch.nn.Module, tuple[Any, ...], Tensor]


def _narrowband() -> Iterator[Case]:
    scenario = tg.Scenario.paper()
    sample = scenario.sample(1500, seed(0))
    for label, covariance, filter, blocks in (
        ("GEVD 30, MMSE filter", tg.GEVDCovariance(30), tg.MMSEFilter(), 1500),
        ("GEVD 30, improved filter", tg.GEVDCovariance(30), None, 1500),
        ("The default", None, None, 1500),
        ("The default", None, None, 100),
        ("Data-aided fit and filter", tg.DataAidedCovariance(), tg.DataAidedFilter(), 100),
    ):
        estimator = tg.ChannelEstimator(covariance, filter)
        yield f"{label}, {blocks:,} blocks", estimator, (sample.blocks[:blocks],), sample.channel[:blocks]
    small = [tg.Scenario.paper(antennas=16, users=4).sample(100, seed(station)) for station in range(256)]
    batch, truth = stacked([x.blocks for x in small]), torch.stack([x.channel for x in small])
    yield "The default, 256 stations of 16 antennas", tg.ChannelEstimator(), (batch,), truth


def _wideband() -> Iterator[Case]:
    for array, resource_blocks, slots in (
        (tg.PlanarArray(1, 2, 2), 6, 1),
        (tg.PlanarArray(4, 4, 2), 24, 4),
        (tg.PlanarArray(4, 8, 2), 273, 1),
    ):
        grid, channel = tg.WidebandScenario(array=array, resource_blocks=resource_blocks).sample(slots, seed(0))
        label = f"Wideband, {channel.shape[-3]} antennas, {resource_blocks} resource blocks, {slots} slot(s)"
        yield label, ofdm.ChannelEstimator(array), (grid,), channel


def _receiver() -> Iterator[Case]:
    for resource_blocks, slots, snr_db in ((273, 1, 6), (24, 64, 6)):
        grant, generator = nr.Grant(rnti=17, allocation=range(resource_blocks), mcs=16), seed(0)
        bits = torch.randint(2, (slots, grant.size), generator=generator)
        sent = nr.transmit([grant], [bits], resource_blocks, slot=0)
        signal = torch.randn(slots, 4, 1, 1, dtype=sent.dtype, generator=generator) * sent
        noise = 10 ** (-snr_db / 20) * torch.randn(signal.shape, dtype=sent.dtype, generator=generator)
        label = f"The receiver, 4 antennas, {resource_blocks} resource blocks, {slots} slot(s)"
        yield label, nr.PUSCHReceiver(), (signal + noise, [grant], 0, 30e3), bits


def _timed(module: torch.nn.Module, arguments: tuple[Any, ...], device: str) -> tuple[float, Any]:
    """The best of two or three times, and the result. The first call also loads the GPU's libraries."""
    module, arguments = module.to(device), tuple(x.to(device) if hasattr(x, "to") else x for x in arguments)
    times: list[float] = []
    while len(times) < (2 if sum(times) > 2 else 3):
        start = time.perf_counter()
        result = module(*arguments)
        torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def _block_errors(reception: nr.Reception, bits: Tensor) -> Tensor:
    return (reception.bits[0] != bits).any(-1).float()


def speed() -> None:
    """each module on a GPU and on the CPU, and its NMSE or share of block errors on both"""
    if not torch.cuda.is_available():
        raise SystemExit("This part needs a CUDA GPU.")
    warnings.simplefilter("ignore", tg.EstimationWarning)
    header(torch.cuda.get_device_name(), "CPU, ms", "GPU, ms", "Ratio", "Error, CPU / GPU")
    for cases, error in ((_narrowband(), tg.nmse), (_wideband(), ofdm.nmse), (_receiver(), _block_errors)):
        for label, module, arguments, truth in cases:
            (cpu, on_cpu), (gpu, on_gpu) = (_timed(module, arguments, device) for device in ("cpu", "cuda"))
            errors = f"{error(on_cpu, truth).mean():.4f} / {error(on_gpu, truth.cuda()).mean():.4f}"
            row(label, f"{1e3 * cpu:.0f}", f"{1e3 * gpu:.0f}", f"{cpu / gpu:.1f}", errors)
