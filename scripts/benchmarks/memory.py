"""Peak memory, each case in a process of its own. Linux only."""

import contextlib
import io
import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import torch

import torchgevd as tg
from tests.support import changed, seed
from torchgevd.cli import main

from .tables import header, row

COLUMNS = ("Memory of", "Peak")


def status(field: str) -> float:
    """A memory figure of this process in GB."""
    return int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0]) * 1024 / 1e9


def apart(function: Callable[..., float], *args: object) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def _added_by(function: Callable[[], object]) -> float:
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def _command(*argv: str) -> float:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        code = main(argv)
    if code:
        raise RuntimeError(errors.getvalue())
    return status("VmHWM")


def _crowded(name: str) -> float:
    scenario = tg.Scenario.paper(users=40)
    fit = tg.LikelihoodCovariance() if name == "likelihood" else tg.AngularCovariance(scenario.array)
    fit(scenario.sample(300, seed(0)).blocks)
    return status("VmHWM")


def _repeated(size: int) -> tg.Blocks:
    return tg.Blocks.cat([tg.Scenario.paper().sample(500, seed(0)).blocks] * (size // 500))


def _kept_for_backward(size: int) -> float:
    blocks, storages = changed(_repeated(size), torch.Tensor.requires_grad_), {}

    def pack(x: torch.Tensor) -> torch.Tensor:
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage()
        return x.detach()

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        tg.ChannelEstimator(tg.GEVDCovariance(30))(blocks)
    storages.pop(blocks.data.untyped_storage().data_ptr())
    return sum(storage.nbytes() for storage in storages.values())


def _data_aided(size: int) -> float:
    blocks, known = _repeated(size), tg.Scenario.paper().covariances
    output = size * blocks.users * blocks.antennas * 8 / 1e9
    return _added_by(lambda: tg.DataAidedFilter()(blocks, known)) - output


def _data_aided_fit(size: int) -> float:
    blocks = _repeated(size)
    return _added_by(lambda: tg.DataAidedCovariance()(blocks))


def _network(name: str) -> float:
    drop = getattr(tg.Deployment, name)(tracked="all")
    combiners = tg.network.CELLULAR if name == "cellular" else tg.network.CELL_FREE
    tg.network.scores(drop, drop.sample(100, seed(0)), combiners)
    return status("VmHWM")


def large_peaks() -> None:
    """peak resident memory of the data-aided modules and of the two networks"""
    header(*COLUMNS)
    for size in (1000, 4000):
        peak = apart(_data_aided, size)
        row(f"The data-aided filter beyond its input and output, {size:,} blocks", f"{peak:.2f} GB")
    row("The data-aided fit beyond its input, 2,000 blocks", f"{apart(_data_aided_fit, 2000):.1f} GB")
    for name in ("cellular", "cell_free"):
        row(f"One drop of `Deployment.{name}`, 100 realisations", f"{apart(_network, name):.1f} GB")


def peaks() -> None:
    """peak resident memory"""
    header(*COLUMNS)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        commands = ["--out", first], ["--out", second, "--figure", "beyond"]
        peak = max(apart(_command, "reproduce", "--runs", "3", *flags) for flags in commands)
    row("`reproduce`, with or without `--figure beyond`, 3 runs", f"{peak:.1f} GB")
    peak = max(apart(_crowded, name) for name in ("likelihood", "angular"))
    row("The likelihood or the angular fit, 40 users, 300 blocks", f"{peak:.1f} GB")
    each = (apart(_kept_for_backward, 1500) - apart(_kept_for_backward, 500)) / 1000 / 16 / 100
    row("What the backward pass keeps beside the data", f"{each:.0f} vectors a block")


def large_file() -> None:
    """torchgevd estimate on a 4 GB HDF5 recording"""
    scenario, step, size = tg.Scenario.paper(), 500, 25_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "recording.h5"
        with h5py.File(path, "w") as file:
            for start in range(0, size, step):
                blocks = scenario.sample(step, seed(start)).blocks
                for name in ("pilot", "data", "pilot_index"):
                    part = getattr(blocks, name).numpy()
                    file.require_dataset(name, (size, *part.shape[1:]), part.dtype)[start : start + step] = part
        peak = apart(_command, "estimate", str(path), "--out", f"{folder}/estimates.h5")
        header(*COLUMNS)
        name = f"`estimate` on a {path.stat().st_size / 1e9:.0f} GB HDF5 recording"
        row(name, f"{peak:.1f} GB")
