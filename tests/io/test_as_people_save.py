"""Files as MATLAB, Octave, Sionna and Git leave them."""

import json
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchgevd as tg
from tests.cli.measuring import measured
from tests.support import FILES, assert_close, draw, normal, seed, warned
from torchgevd.io import read_blocks, read_channels
from torchgevd.io.estimates import read_arrays
from torchgevd.lightning import Results
from torchgevd.linalg.parts import parts_of_at_most

ARRAYS = dict(np.load(FILES / "recording.npz"))
CHANNELS = normal(7, 3, 4, generator=seed(0)).numpy()
QUICK = "--runs 1 --estimators ls known --out out"


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def test_a_matlab_object_beside_the_signals(tmp_path):
    # This is how MATLAB stores a "string": the class 17, three names, and a matrix that points into a subsystem.
    pointer = [(6, struct.pack("<II", 13, 0)), (5, struct.pack("<ii", 1, 1)), (1, b""), (6, struct.pack("<I", 1))]
    parts = [(6, struct.pack("<II", 17, 0)), (1, b"note"), (1, b"MCOS"), (1, b"string")]
    parts.append((14, b"".join(element(*x) for x in pointer)))
    scipy.io.savemat(tmp_path / "x.mat", ARRAYS)
    with open(tmp_path / "x.mat", "ab") as file:
        file.write(2 * element(14, b"".join(element(*x) for x in parts)))
    assert_close(read_blocks(tmp_path / "x.mat").pilot, ARRAYS["pilot"])


def matlab_73(path):
    h5py.File(path, "w", userblock_size=512).close()
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return h5py.File(path, "r+")


def pairs(x):
    return np.rec.fromarrays([x.real.T, x.imag.T], names="real,imag")


def test_cells_and_struct_arrays_of_channels(tmp_path):
    cells, structs = np.empty((1, 3), object), np.empty((1, 3), [("H", object), ("name", object)])
    for user in range(3):
        cells[0, user], structs[0, user] = CHANNELS[:, user], (CHANNELS[:, user], "ue")
    scipy.io.savemat(tmp_path / "cells.mat", {"H": cells, "labels": np.array(["a", "bc"], object)})
    scipy.io.savemat(tmp_path / "structs.mat", {"users": structs})
    with matlab_73(tmp_path / "new.mat") as file:
        references = [file.create_dataset(f"#refs#/{user}", data=pairs(CHANNELS[:, user])).ref for user in range(3)]
        file.create_dataset("H", data=np.array(references)[:, None], dtype=h5py.ref_dtype)
    for name in ("cells.mat", "structs.mat", "new.mat"):
        assert_close(read_channels(tmp_path / name), CHANNELS)
    assert_close(read_channels(tmp_path / "cells.mat", axes="KNT"), CHANNELS.T)


def test_one_user_and_sionna_rt(tmp_path):
    np.save(tmp_path / "one.npy", CHANNELS[:, 0].T)
    assert_close(read_channels(tmp_path / "one.npy", axes="NT"), CHANNELS[:, :1])
    a, tau = normal(1, 4, 3, 1, 5, 7, generator=seed(0)), torch.rand(1, 4, 3, 1, 5, generator=seed(0))
    np.save(tmp_path / "rt.npy", a)
    torch.save((a, tau), tmp_path / "rt.pt")
    torch.save([a[None], tau[None]], tmp_path / "phy.pt")
    for name in ("rt.npy", "rt.pt", "phy.pt"):
        assert_close(read_channels(tmp_path / name, axes="sionna-cir"), a[0, :, :, 0].sum(2).permute(2, 1, 0))


def test_matlabs_scalars_and_empty_arrays_and_octaves_ranges(run):
    covariance = tg.Scenario.paper(antennas=4, users=2).covariances.channel.numpy()
    scipy.io.savemat("own.mat", {"covariance": covariance, "noise": 0.5, "interference": np.zeros((0, 0))})
    results = measured(f"--covariances own.mat --test-blocks 2000 {QUICK}")
    expected = tg.Scenario(covariance, noise=0.5).nmse("ls").mean().item()
    assert results.curve("ls")[0] == pytest.approx([expected], rel=0.1)
    with h5py.File("octave.h5", "w") as file:
        file["power/value"] = np.array((1.0, 3.0, 1.0), [(name, float) for name in ("base", "limit", "increment")])
        file["interference/value"] = [0, 0]
        file["interference/value"].attrs["OCTAVE_EMPTY_MATRIX"] = file["interference"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert {name: x.tolist() for name, x in read_arrays("octave.h5", "power", "interference").items()} == {
        "power": [[1, 2, 3]]
    }


def test_a_field_that_is_not_used_is_named(run):
    np.savez("x.npz", **{name.replace("power", "powers"): x for name, x in ARRAYS.items()}, carrier=3.5e9)
    printed = run("estimate x.npz --estimator ls --out out.npz")
    assert "--field power=powers" in printed and "not used from the file: powers, carrier" in printed
    assert "unused_field" not in run("estimate x.npz --field power=powers --estimator ls --out out.npz")


def test_replayed_channels_are_described_checked_and_have_known_statistics(run, capsys):
    channels = draw(tg.Scenario.paper(antennas=8, users=4), 400).channel
    np.save("good.npy", channels)
    results, warnings = warned(measured, f"--channels good.npy --users 2 --snr-db 0 {QUICK}")
    assert "400 blocks, 4 users and 8 antennas" in capsys.readouterr().out and not warnings
    assert results.curve("known (sample covariances)")[0] < results.curve("ls")[0] / 1.2
    assert (
        "few_blocks" in warned(measured, "--channels good.npy --axes NKT --runs 1 --estimators ls --combiner none")[1]
    )
    np.save("still.npy", channels[:1].expand(400, -1, -1))
    assert "correlated_blocks" in warned(measured, "--channels still.npy --runs 1 --estimators ls")[1]


def test_users_with_no_channel_count_for_nothing(run):
    channels = draw(tg.Scenario.paper(antennas=4, users=5), 200).channel * torch.tensor([0, 1, 0, 0, 1])[:, None]
    np.save("x.npy", channels)
    results, warnings = warned(measured, f"--channels x.npy --sweep snr_db=-10,10 {QUICK}")
    assert "Users [0, 2, 3]" in warnings["zero_channels"]
    low, high = (results.per_user("ls", snr) for snr in (-10, 10))
    assert (
        low.shape == results.per_user("ls", 10, "rate").shape == (1, 2) and (low > 3 * high).all() and (high > 0).all()
    )


@pytest.mark.parametrize("command", ["inspect x.mat", "estimate x.mat --estimator ls --out out.npz"])
def test_a_command_loads_each_array_of_a_v5_file_once(command, run, monkeypatch):
    scipy.io.savemat("x.mat", ARRAYS)
    names, load = [], scipy.io.loadmat
    monkeypatch.setattr(
        scipy.io, "loadmat", lambda file, **how: names.extend(how["variable_names"]) or load(file, **how)
    )
    run(command)
    assert sorted(names) == sorted(ARRAYS)


def test_the_true_cause_is_named(run, tmp_path):
    (tmp_path / "lfs.mat").write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    assert "git lfs pull" in run("inspect lfs.mat", 2)
    np.save("h.npy", CHANNELS)
    assert "evaluate --channels h.npy" in run("inspect h.npy")
    with h5py.File("packed.h5", "w") as file:
        file["pilot_index"] = ARRAYS["pilot_index"]
        shape = ARRAYS["pilot"].shape
        packed = file.create_dataset("pilot", shape, "c8", chunks=shape, compression=32015, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0, 0, 0), b"packed")
    assert "hdf5plugin" in run("estimate packed.h5 --out x.npz", 2)
    writer = "import h5py; file = h5py.File('open.h5', 'w'); file.flush(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", writer], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        printed = run("inspect open.h5", 2)
        process.communicate(b"\n")
    assert "open for writing" in printed


def test_streaming_unpacks_each_compressed_chunk_once(tmp_path, monkeypatch):
    with matlab_73(tmp_path / "x.mat") as file:
        file.create_dataset("pilot", data=pairs(ARRAYS["pilot"]), chunks=(1, 2, 24), compression="gzip")
        file["pilot_index"] = ARRAYS["pilot_index"].T
    reads, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda self, index: (reads.append(self.name), read(self, index))[1]
    )
    with tg.io.Recording(tmp_path / "x.mat") as opened, parts_of_at_most(2):
        parts = [blocks.pilot for _ in range(2) for blocks in opened.chunks()]
    assert len(parts) == 24 and reads.count("/pilot") == 8
    assert_close(torch.cat(parts[12:]), ARRAYS["pilot"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda stored: json.dumps(stored)[:-1], "not JSON"),
        (lambda stored: json.dumps(stored | {"values": None}), "for values; it needs a list"),
        (lambda stored: json.dumps({x: stored[x] for x in stored if x != "records"}), "for records"),
        (lambda stored: json.dumps(stored | {"records": [{"run": 0}]}), "record 0"),
        (lambda stored: json.dumps(stored).replace("0.25", '"low"'), "lists of numbers"),
        (lambda stored: "[]", "holds a list"),
    ],
)
def test_edited_results(change, words, tmp_path):
    (tmp_path / "x.json").write_text(change(json.loads((FILES / "results_v1.json").read_text())))
    with pytest.raises(ValueError, match=words):
        Results.load(tmp_path / "x.json")
