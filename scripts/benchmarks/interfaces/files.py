"""Files beside h5py or NumPy, and the commands beside the same estimates in plain Python.

A command runs in this process, without its start, which the row `--help` times.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.figure import Figure

import torchgevd as tg
from torchgevd import cli, lightning, nr, ofdm

from .bare import Work, peer
from .cases import SLOTS, SPACING, Case, Timed
from .workbench import link_run, narrowband_run, network_run, tested, wideband_run

RUNS = 5  # `evaluate` has this many by default.


def command(line: str) -> Callable[[], None]:
    """Each call has a new folder for `{out}`."""

    def run():
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            with contextlib.redirect_stderr(errors := io.StringIO()):
                status = cli.main(line.format(out=out).split())
            assert status == 0, errors.getvalue()

    return run


def figures(count: int) -> Work:
    """Plain line charts as PNG and PDF. `evaluate` writes a curve and a distribution for each score."""

    def draw():
        figure = Figure(figsize=(3.5, 2.6), layout="constrained")
        figure.subplots().plot([1, 3, 2], label="a")
        figure.legend()
        saved(figure)

    return count * peer("matplotlib", draw)


def saved(figure: Figure) -> None:
    with rc_context({"pdf.fonttype": 42}):  # Journals ask for TrueType fonts.
        for kind in ("png", "pdf"):
            figure.savefig(io.BytesIO(), format=kind, dpi=300)


def drawn(c: Case) -> Timed:
    records = [{"run": run, "value": x, "method": "a", "nmse": [1 / (x + run)]} for run in range(c.N) for x in (1, 9)]
    return lambda: saved(lightning.sweep_figure(lightning.Results("pilots", [1, 9], ["a"], records))), figures(1)


def h5py_reading(path: str) -> Work:
    def read():
        with h5py.File(path) as file:
            return [x[()] for x in file.values()]

    return peer("h5py", read)


def h5py_writing(*tensors: torch.Tensor) -> Work:
    def write():
        with h5py.File("plain.h5", "w") as file:
            file.update({str(number): x.numpy() for number, x in enumerate(tensors)})

    return peer("h5py", write)


def blocks_file(c: Case) -> str:
    tg.io.write_blocks("blocks.h5", c.blocks)
    return "blocks.h5"


def grid_file(c: Case) -> str:
    tg.io.write_grid("grid.h5", c.grid)
    return "grid.h5"


def samples_file(c: Case) -> str:
    torch.view_as_real(c.samples.T.contiguous()).numpy().tofile("samples.bin")
    return "samples.bin"


def estimates_file(c: Case) -> str:
    tg.estimate_file(blocks_file(c), "estimates.h5", progress=False, force=True)
    return "estimates.h5"


def channels_file(channels: torch.Tensor) -> str:
    with h5py.File("channels.h5", "w") as file:
        file["H"] = channels.numpy()
    return "channels.h5"


def decoding(c: Case, out: str) -> Callable[[], None]:
    tg.io.write_grid("slot.h5", ofdm.Grid(c.granted[2], nr.dmrs(range(4), c.resource_blocks, [0]), SPACING))
    flags = (f"--grant rnti={1 + k} allocation=0-{c.resource_blocks - 1} mcs=14 ports={k}" for k in range(4))
    return command(f"decode slot.h5 {' '.join(flags)} --out {out} --force")


def decoded_file(c: Case) -> str:
    decoding(c, "decoded.h5")()
    return "decoded.h5"


def read(reader: Callable, written: Callable[[Case], str]) -> Callable[[Case], Timed]:
    return lambda c: (partial(reader, path := written(c)), h5py_reading(path))


def read_samples(c: Case) -> Timed:
    path = samples_file(c)
    plain = peer("NumPy", lambda: np.fromfile(path, np.complex64).reshape(-1, c.M).T.copy())
    return partial(tg.io.read_samples, path, "float32", c.M), plain


def wideband_estimate(c: Case) -> Work:
    return peer("Python", partial(ofdm.ChannelEstimator().posterior, c.grid))


def estimated_samples(c: Case) -> Timed:
    line = f"estimate {samples_file(c)} --format float32 --carrier 0 --antennas {c.M} --sample-rate {c.rate} "
    line += f"--spacing {SPACING} --resource-blocks {c.resource_blocks} --dmrs ports=0-{c.layers - 1} n_id=1 "
    return command(line + "--out {out}/a.h5"), wideband_estimate(c)


def decoded(c: Case) -> Timed:
    grants, _, slot = c.granted
    return decoding(c, "{out}/a.h5"), peer("Python", lambda: nr.PUSCHReceiver()(slot, grants, 0, SPACING).sinr)


def evaluated(c: Case) -> Timed:
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in c.settings.items())
    line = f"evaluate {flags} --blocks {c.T} --test-blocks {c.T} --estimators auto --combiner none --out {{out}}/a"
    return command(line), RUNS * narrowband_run(c) + figures(2)


def evaluated_slots(c: Case) -> Timed:
    line = f"evaluate --wideband --antennas {c.M} --users {c.layers} --cells 2 --resource-blocks {c.resource_blocks} "
    line += f"--snr-db 8 --doppler 40 --continuous true --slots {SLOTS} --test-blocks {SLOTS} --no-neighbors "
    return command(line + "--estimators likelihood --out {out}/a"), RUNS * wideband_run(c) + figures(2)


def evaluated_network(c: Case) -> Timed:
    line = f"evaluate --layout textbook --cells 4 --users {c.K} --antennas {c.N} --estimators known --out {{out}}/a"
    return command(line), RUNS * network_run(c) + figures(6)


def evaluated_link(c: Case) -> Timed:
    line = f"evaluate --link cellular --estimators torchgevd --snr-db 10 --runs {RUNS} --out {{out}}/a"
    return command(line), RUNS * link_run(tg.sionna.CellularLink())


def reproduced(c: Case) -> Timed:
    scenario = tg.Scenario.paper(**cli.paper.FITTED)
    data = lightning.EvaluationData(scenario, {"blocks": cli.reproduce.QUICK["blocks"]}, test_blocks=50, runs=1)
    plain = peer("Lightning", tested(cli.reproduce.evaluation("blocks"), data))
    return command("reproduce --figure blocks --quick --runs 1 --test-blocks 50 --out {out}/a"), plain


def started(c: Case) -> Timed:
    python = partial(subprocess.run, check=True, capture_output=True, cwd=Path(tg.__file__).parents[1])
    theirs = peer("`import torch`", partial(python, [sys.executable, "-c", "import torch"]))
    return partial(python, [sys.executable, "-m", "torchgevd", "--help"]), theirs


BATCHED = {
    "io.write_blocks": lambda c: (partial(blocks_file, c), h5py_writing(c.blocks.pilot, c.blocks.data)),
    "io.write_grid": lambda c: (partial(grid_file, c), h5py_writing(c.grid.received, c.grid.pilots)),
    "io.read_blocks": read(tg.io.read_blocks, blocks_file),
    "io.read_grid": read(tg.io.read_grid, grid_file),
    "io.read_estimates": read(tg.io.read_estimates, estimates_file),
    "estimate, estimate_file": lambda c: (
        command(f"estimate {blocks_file(c)} --out {{out}}/a.h5"),
        peer("Python", partial(tg.ChannelEstimator().posterior, c.blocks)),
    ),
}
SINGLE = {
    "io.read_channels": read(tg.io.read_channels, lambda c: channels_file(c.sample.channel)),
    "io.read_responses": read(tg.io.read_responses, lambda c: channels_file(c.grid.received.transpose(1, 2))),
    "io.read_samples": read_samples,
    "io.read_decoded": read(tg.io.read_decoded, decoded_file),
    "inspect": lambda c: (
        command(f"inspect {blocks_file(c)}"),
        peer("Python", partial(tg.io.read_blocks, "blocks.h5")),
    ),
    "estimate, estimate_grid_file": lambda c: (
        command(f"estimate {grid_file(c)} --out {{out}}/a.h5"),
        wideband_estimate(c),
    ),
    "estimate, estimate_samples_file": estimated_samples,
    "decode, decode_file": decoded,
    "lightning.sweep_figure": drawn,
    "evaluate": evaluated,
    "evaluate: --wideband": evaluated_slots,
    "evaluate: --layout": evaluated_network,
}
FIXED = {"evaluate: --link": evaluated_link, "reproduce": reproduced, "--help": started}  # These have their own size.
