"""Other people's files survive, and a job that cannot finish ends cleanly or never starts."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest

import torchgevd as tg
from tests.support import FILES
from torchgevd.cli import main
from torchgevd.io import interrupts

SOURCE, GRID = FILES / "recording.npz", FILES / "grid.npz"


@pytest.mark.parametrize("source", [SOURCE, GRID], ids=["blocks", "grid"])
def test_only_our_own_outputs_are_replaced_unless_forced(source, tmp_path, capsys):
    out = tmp_path / "b.npz"
    out.write_bytes(SOURCE.read_bytes())
    line = ["estimate", str(source), "--estimator", "ls", "--out", str(out)]
    assert main(line) == 2 and "--force" in capsys.readouterr().err and out.read_bytes() == SOURCE.read_bytes()
    assert main([*line, "--force"]) == 0 and main(line) == 0 and "channel" in tg.io.read_estimates(out)
    np.savez(out, **dict(np.load(out)), notes=[1.0])
    assert main(line) == 2


def test_a_folder_that_cannot_be_written_is_found_before_the_fit(tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(ValueError, match=r"folder cannot be written \(Permission denied\)"):
        tg.estimate_file(tmp_path / "not even read.npz", tmp_path / "x.npz")


@pytest.mark.parametrize(("number", "kind"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_whose_exception_is_dropped_still_ends_the_write(number, kind, tmp_path):
    class Dropped:
        def __del__(self):
            signal.raise_signal(number)

    class Filter(tg.LeastSquaresFilter):
        def forward(self, *arguments):
            Dropped()
            return super().forward(*arguments)

    before = signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(kind):
            tg.estimate_file(SOURCE, tmp_path / "x.h5", tg.ChannelEstimator(filter=Filter()))
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    interrupts.raise_if_interrupted()
    assert not list(tmp_path.iterdir())


def test_a_write_that_fails_gets_one_line_and_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="The disk may be full"):
        tg.io.write_blocks(tmp_path / "x.h5", tg.io.read_blocks(SOURCE))
    assert not list(tmp_path.iterdir())


FULL_DISK = """
import resource, sys
from torchgevd.cli import main

resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
print([main(["estimate", sys.argv[1], "--estimator", "ls", "--out", *name.split()]) for name in sys.argv[2:]])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_gets_one_line_and_leaves_nothing(tmp_path):
    names = ["x.npz", "x.pt", "x.h5", "x.mat", "x.mat --mat-version 7.3"]
    command = [sys.executable, "-B", "-c", FULL_DISK, FILES / "example.mat", *names]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and done.stdout.strip() == str([2] * 5) and "Traceback" not in done.stderr, done.stderr
    assert done.stderr.count("The disk may be full") == 5 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "flags",
    [
        "--antennas 1000000",
        "--pilots 1000000",
        "--users 10000000",
        *(f"--{name} {10**12}" for name in ("blocks", "test-blocks", "runs", "data-samples", "clusters")),
        *(f"--wideband --{name} {10**9}" for name in ("antennas", "resource-blocks", "slots", "clusters")),
    ],
)
def test_a_simulation_that_cannot_fit_is_refused(flags, tmp_path, capsys):
    assert main(["evaluate", *flags.split(), "--out", str(tmp_path)]) == 2
    assert "GB of memory" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_recording_that_cannot_fit_is_refused_from_its_header(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * 10**9))  # A machine of 64 GB.
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("pilot", (4, 4096, 2), "c8", chunks=True)
        file["pilot_index"] = [[0, 1] * 32] * 4
    with pytest.raises(ValueError, match=r"antennas = 4,096, users = 64.*GB of memory"):
        tg.estimate_file(tmp_path / "x.h5", tmp_path / "out.h5")


def test_the_results_of_another_input_are_kept(tmp_path, capsys):
    out, copy = tmp_path / "out.h5", tmp_path / "copy.npz"
    line = ["--estimator", "ls", "--out", str(out)]
    copy.write_bytes(GRID.read_bytes())
    assert main(["estimate", str(GRID), *line]) == 0 and main(["estimate", str(copy), *line]) == 0
    before = out.read_bytes()
    tg.io.write_grid(copy, tg.io.read_grid(GRID)[:1])
    assert main(["estimate", str(copy), *line]) == 2 and "--force" in capsys.readouterr().err
    assert main(["estimate", str(SOURCE), *line]) == 2 and out.read_bytes() == before


def test_a_file_that_appears_during_the_run_is_kept_and_so_are_the_results(tmp_path):
    out, estimator = tmp_path / "out.npz", tg.ofdm.ChannelEstimator(filter=tg.ofdm.LeastSquaresFilter())
    with pytest.raises(FileExistsError, match="The results are in") as error:
        tg.estimate_grid_file(GRID, out, estimator, each_slot=lambda *_: out.write_text("mine"))
    (spare,) = set(tmp_path.iterdir()) - {out}
    assert out.read_text() == "mine" and spare.name in str(error.value) and "channel" in tg.io.read_estimates(spare)
