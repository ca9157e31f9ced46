"""The radio tables of docs/results.md."""

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch

import torchgevd as tg
from tests.nr import radios
from tests.support import seed
from tests.three_gpp import ARRAYS, wideband
from torchgevd import nr, ofdm

from .memory import _command, apart
from .tables import header, row

DROPS, DRAWS, QUIET_SLOTS, RECORDINGS = 5, 10, 1000, 300
# Each of srsRAN's recordings has its slot, its resource blocks and its levels on each axis.
SRSRAN = {"srsran_rnti0x100.dat": (1, range(1, 49), 4), "srsran_rar.dat": (5, range(13, 17), 2)}
# Each file of measured channels has its axes, its spacing, and whether its middle tone is left out.
MEASURED = {
    "wifi_ubilocate_4x4.mat": ("TFKN", 312.5e3, False),
    "wifi_atheros_3x2.npz": ("TFNK", 312.5e3, True),
    "espargos.npz": ("TFKN", 312.5e3, False),
}


def _three_cells(model: str, array: tg.LinearArray, drop: int, *levels: float, blocks: int) -> tuple[torch.Tensor, ...]:
    """The first slot's DMRS symbol of `wideband`, within a whole slot: the signals, all pilots, and the channels."""
    grid, channel = wideband(model, array, drop, *levels, blocks=blocks)
    received, pilots = (torch.nn.functional.pad(x[:1], (0, 0, 2, 11)) for x in (grid.received, grid.pilots))
    return received, pilots, channel[:1, :4]


def neighbors() -> None:
    """NMSE from one slot with the neighbours' pilots unknown, found and given; UMa and UMi, 5 drops each"""
    header("Array, blocks, SNR, each interferer", "Unknown", "Found", "Given", "Found over given (worst drop)", "Cells")
    panel, line, small = ARRAYS["panel"], ARRAYS["line"], tg.LinearArray(4)
    cases = [("Panel", panel, 24, 0, -3), ("Panel", panel, 24, 10, 0), ("Line", line, 24, 10, 0)]
    cases += [("Panel", panel, 8, 0, -3), ("Panel", panel, 8, 10, -10), ("4 antennas", small, 24, 10, 0)]
    for name, array, blocks, *levels in cases:
        errors, heard = [], 0
        for model, drop in ((model, drop) for model in ("UMa", "UMi") for drop in range(200, 200 + DROPS)):
            received, pilots, channel = _three_cells(model, array, drop, *levels, blocks=blocks)
            found = nr.find_neighbors(ofdm.Grid(received, pilots[:, :4], 30e3), 0)
            heard += len({3 * drop + 1, 3 * drop + 2} & set(found.n_id))
            for known in (pilots[:, :4], torch.cat([pilots[:, :4], found.pilots], 1), pilots):
                with warnings.catch_warnings(action="ignore", category=tg.EstimationWarning):
                    estimate = ofdm.ChannelEstimator(array)(ofdm.Grid(received[:, :, 2:3], known[:, :, 2:3], 30e3))
                errors.append(ofdm.nmse(estimate[:, :4], channel).mean())
        table = torch.tensor(errors).view(-1, 3)
        ratio = f"{table[:, 1].mean() / table[:, 2].mean():.2f} ({(table[:, 1] / table[:, 2]).max():.2f})"
        title = f"{name}, {blocks}, {levels[0]} dB, {levels[1]} dB"
        row(title, *(f"{x:.4f}" for x in table.mean(0)), ratio, f"{heard} of {4 * DROPS}")


def false_alarms() -> None:
    """Slots in which find_neighbors hears a cell where there is none, with the default chance of 1 in 1,000"""
    draw, alarms = np.random.default_rng(0), 0
    for trial in range(QUIET_SLOTS):
        sizes = {"antennas": 2 ** int(draw.integers(6)), "users": int(draw.choice([1, 2, 4, 8, 12]))}
        sizes |= {"resource_blocks": int(draw.integers(1, 25)), "snr_db": draw.uniform(-10, 40)}
        sizes["delay_spread"] = draw.uniform(30e-9, 1e-6)
        grid = tg.WidebandScenario(cells=1, generator=seed(trial), **sizes).sample(1, seed(trial)).grid
        frame = nr.dmrs(0, sizes["resource_blocks"], range(20), config_type=1 + (sizes["users"] > 8))[:, 0, 2]
        slot = int(torch.linalg.vecdot(frame, grid.pilots[0, 0, 2]).real.argmax())
        alarms += bool(nr.find_neighbors(grid, slot).cells)
    header("Slots with no other cell", "Of which a cell is heard in")
    row(f"{QUIET_SLOTS:,}", alarms)


def _best(function: Callable[[], object], calls: int = 15) -> float:
    """The least CPU time of several calls, in ms."""
    times = []
    for _ in range(calls):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def speed() -> None:
    """Demodulation against the bare FFTs of its symbols, and the search for neighbours"""
    header("Antennas, slots, resource blocks, FFT", "`demodulate`", "Bare FFTs", "Ratio")
    for antennas, slots, blocks, size in ((64, 2, 273, 4096), (4, 10, 273, 4096), (32, 4, 51, 1024), (1, 20, 24, 512)):
        samples = torch.randn(antennas, 15 * size * slots, dtype=torch.complex64, generator=seed(0))
        symbols = samples[:, : 14 * size * slots].reshape(antennas, -1, size).clone()
        ours = _best(lambda: nr.demodulate(samples, 30e3 * size, 30e3, blocks, carrier_frequency=3.5e9))  # noqa: B023
        bare = _best(lambda: torch.fft.fft(symbols))  # noqa: B023
        row(f"{antennas}, {slots}, {blocks}, {size}", f"{ours:.1f} ms", f"{bare:.1f} ms", f"{ours / bare:.1f}")
    header("Other cells, beside 4 users on 32 antennas and 24 resource blocks", "`find_neighbors` on one slot")
    for cells in (0, 2):
        grid = tg.WidebandScenario(cells=cells + 1).sample(1, seed(0)).grid
        slots = nr.identities.read_slots(grid, 0)
        row(cells, f"{_best(lambda: nr.find_neighbors(grid, slots)):.0f} ms")  # noqa: B023


def _write_frames(path: Path, size: float) -> list[str]:
    """Write about ``size`` bytes of raw samples with a DMRS in every slot, and return the command that reads them."""
    pilots = nr.dmrs(0, 51, range(20), additional_position=1)
    data = torch.randn(pilots.shape, dtype=pilots.dtype, generator=seed(0)).sgn()
    frame = nr.modulate(torch.where(pilots.any(-1, keepdim=True), pilots, data), 30.72e6, 30e3).T
    frame = frame * torch.randn(4, dtype=frame.dtype, generator=seed(1))
    frame += 0.003 * torch.randn(frame.shape, dtype=frame.dtype, generator=seed(2))
    with open(path, "wb") as file:
        while file.tell() < size:
            file.write(frame.contiguous().numpy())
    flags = "--sample-rate 30.72e6 --carrier 0 --antennas 4 --spacing 30e3 --resource-blocks 51 --force"
    return ["estimate", str(path), *flags.split(), "--dmrs", "additional_position=1", "--out", f"{path.parent}/out.h5"]


def long_recording() -> None:
    """torchgevd estimate on a 4 GB recording of raw samples, with a DMRS in every slot"""
    header("4 antennas, 51 resource blocks", "Peak memory")
    for size, estimator in ((4e9, "ls"), (4e7, "likelihood")):
        with tempfile.TemporaryDirectory() as folder:
            line = _write_frames(path := Path(folder) / "radio.dat", size)
            peak = apart(_command, *line, "--estimator", estimator)
            row(f"{path.stat().st_size / 1e9:.2f} GB, `--estimator {estimator}`", f"{peak:.2f} GB")


def in_step() -> None:
    """The processor time of torchgevd estimate, over that with --start, which finds and checks nothing"""
    header("4 antennas, 51 resource blocks", "Checked", "With `--start 0`", "Ratio")
    for size, estimator in ((4e8, "ls"), (2e7, "likelihood")):
        with tempfile.TemporaryDirectory() as folder:
            line = [*_write_frames(Path(folder) / "radio.dat", size), "--estimator", estimator]
            times = [[_best(partial(_command, *line, *x), 1) / 1e3 for x in ((), ("--start", "0"))] for _ in range(2)]
            checked, plain = np.min(times, 0)
            row(
                f"{size / 1e9:g} GB, `--estimator {estimator}`",
                f"{checked:.1f} s",
                f"{plain:.1f} s",
                f"{checked / plain:.2f}",
            )


def at_random() -> None:
    """Recordings with random rates, formats, starts, junk, gaps, grants and wrong settings, against clean twins"""
    header(
        "Estimator",
        "Recordings",
        "Refused",
        "Trusted slots",
        "Worst EVM over the clean one",
        "Gaps",
        "Slots that they cost",
        "Failed seeds",
    )
    for estimator, seeds in (
        ("ls", range(1000, 1000 + RECORDINGS)),
        ("likelihood", range(2000, 2000 + RECORDINGS // 10)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            outcomes = {number: radios.trial(number, Path(folder), estimator) for number in seeds}
        refused, trusted, gaps, cost = (
            sum(getattr(x, name) for x in outcomes.values()) for name in ("refused", "trusted", "gaps", "cost")
        )
        worst, failed = (
            max(x.excess for x in outcomes.values()),
            [number for number, x in outcomes.items() if x.problems],
        )
        row(f"`{estimator}`", len(seeds), refused, trusted, f"{worst:.1f} dB", gaps, cost, str(failed or "none"))


def recordings(folder: Path | None) -> None:
    """Other people's vectors, recordings and measured channels, from the folder --recordings"""
    if folder is None:
        raise SystemExit("This part needs --recordings FOLDER, with the files that docs/results.md lists.")
    for table in (_matlab, _srsran, _measured):
        table(folder)


def _matlab(folder: Path) -> None:
    stored = scipy.io.loadmat(folder / "matlab_waveform.mat")
    grid, how = stored["fd_slot_data"].reshape(2, 1, 14, -1), {"carrier_frequency": stored["CarrierFrequency"].item()}
    rate, errors = stored["SampleRate"].item(), []
    for path in sorted((folder / "low_papr").glob("*.mat")):
        vector = scipy.io.loadmat(path)
        u, v, length = (int(vector[name].item()) for name in ("u", "v", "Msc"))
        ours = nr.low_papr_sequence(u, v, length).numpy() * np.exp(1j * vector["alpha"].item() * np.arange(length))
        errors.append(abs(ours - vector["seq"].ravel()).max())
    header("Against MATLAB", "Largest error over largest value")
    for name, ours, theirs in (
        ("`demodulate`", nr.demodulate(stored["waveform"], rate, 15e3, 216, **how), grid),
        ("`modulate`", nr.modulate(grid, rate, 15e3, **how), stored["waveform"]),
    ):
        row(name, f"{abs(ours.numpy() - theirs).max() / abs(theirs).max():.0e}")
    row(f"`low_papr_sequence`, {len(errors)} vectors", f"{max(errors):.0e}")


def _srsran(folder: Path) -> None:
    header("Recording", "Noise 20 dB below", "EVM over the noise: mean", "Worst")
    for name, (slot, blocks, levels) in SRSRAN.items():
        clean = tg.io.read_samples(folder / name)
        data = torch.zeros(14, 12 * 52, dtype=torch.bool)
        data[[1, 3, 4, 5, 6, 8, 9, 10, 12, 13], 12 * blocks.start : 12 * blocks.stop] = True
        grid = nr.demodulate(clean, 15.36e6, 15e3, 52, carrier_frequency=1842.5e6, first_slot=slot)[0, 0]
        pilots = nr.dmrs(0, 52, slot, n_id=500, additional_position=2, allocation=blocks)[0, 0]
        gain, step = (grid / pilots)[pilots != 0].mean(), (1.5 / (levels**2 - 1)) ** 0.5
        sent = torch.view_as_complex((torch.view_as_real(grid[data] / gain) / step / 2).floor() * 2 + 1) * step
        flags = "--sample-rate 15.36e6 --carrier 1842.5e6 --spacing 15e3 --resource-blocks 52 "
        flags += f"--dmrs n_id=500 additional_position=2 allocation={blocks[0]}-{blocks[-1]}"
        for what, power in (("a data element", gain.abs() ** 2 / 1024), ("the samples", clean.abs().square().mean())):
            excess = []
            for draw in range(DRAWS):
                samples = torch.nn.functional.pad(clean, (3000, 0))
                samples = samples * torch.exp(2j * torch.pi * 5e3 / 15.36e6 * torch.arange(samples.shape[-1]))
                samples += (power / 100) ** 0.5 * torch.randn(samples.shape, dtype=samples.dtype, generator=seed(draw))
                with tempfile.TemporaryDirectory() as scratch:
                    samples.numpy().tofile(f"{scratch}/radio.dat")
                    _command("estimate", f"{scratch}/radio.dat", *flags.split(), "--out", f"{scratch}/out.npz")
                    out = tg.io.read_estimates(f"{scratch}/out.npz")
                error = ((out["received"][0, 0] / out["channel"][0, 0, 0])[data] - sent).abs().square().mean()
                excess.append(10 * np.log10(float(error * gain.abs() ** 2 / (1024 * power / 100))))
            row(f"`{name}`", what, f"{np.mean(excess):.2f} dB", f"{max(excess):.2f} dB")


def _measured(folder: Path) -> None:
    header("Channels", "Slots, users, antennas, tones", "Least squares", "Likelihood")
    for name, (axes, spacing, dc_left_out) in MEASURED.items():
        responses = tg.io.read_responses(folder / name, axes=axes, dc_left_out=dc_left_out)
        replay, errors = tg.WidebandReplay(responses, spacing), []
        for slot in np.linspace(0, len(replay) - 1, 4).astype(int).tolist():
            grid, channel = replay.sample(1, seed(slot), start=slot)
            estimates = (ofdm.LeastSquaresFilter()(grid), ofdm.ChannelEstimator()(grid))
            errors.append([ofdm.nmse(x * (channel != 0), channel).mean() for x in estimates])
        row(f"`{name}`", ", ".join(map(str, responses.shape)), *torch.tensor(errors).mean(0).tolist())
