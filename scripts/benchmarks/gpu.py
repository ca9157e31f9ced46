"""The modules on a GPU, beside the same call on the CPU."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torchgevd as tg
from tests.support import seed, stacked
from torchgevd import ofdm

from .tables import header, row

# A label, the module to call, its arguments, and the true channels if it estimates some.
Case = tuple[str, torch.nn.Module, tuple[Any, ...], Tensor | None]


def _narrowband() -> Iterator[Case]:
    scenario = tg.Scenario.paper()
    sample = scenario.sample(1500, seed(0))
    for label, covariance, filter, blocks in (
        ("GEVD 30, MMSE filter", tg.GEVDCovariance(30), tg.MMSEFilter(), 1500),
        ("GEVD 30, improved filter", tg.GEVDCovariance(30), None, 1500),
        ("The default", None, None, 1500),
        ("The default", None, None, 100),
        ("The default with the array", tg.AutoCovariance(scenario.array), None, 300),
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


def _timed(call: Callable[..., Tensor], *arguments: Any) -> tuple[float, Tensor]:
    """The best of three times, and the result. The first call also loads the GPU's libraries."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = call(*arguments)
        torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result.cpu()


def speed() -> None:
    """fit and filter on a GPU and on the CPU, and the NMSE of each"""
    if not torch.cuda.is_available():
        raise SystemExit("This part needs a CUDA GPU.")
    warnings.simplefilter("ignore", tg.EstimationWarning)
    header(torch.cuda.get_device_name(), "CPU, ms", "GPU, ms", "Ratio", "NMSE, CPU", "NMSE, GPU")
    for cases, nmse in ((_narrowband(), tg.nmse), (_wideband(), ofdm.nmse)):
        for label, module, arguments, truth in cases:
            cpu_time, on_cpu = _timed(module, *arguments)
            gpu_time, on_gpu = _timed(module.cuda(), *(x.to("cuda") for x in arguments))
            errors = (f"{nmse(estimate, truth).mean():.4f}" for estimate in (on_cpu, on_gpu))
            row(label, f"{1e3 * cpu_time:.0f}", f"{1e3 * gpu_time:.0f}", f"{cpu_time / gpu_time:.1f}", *errors)
