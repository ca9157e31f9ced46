"""Files that must be refused, and output that must not do harm."""

import pickle
import zipfile

import h5py
import numpy as np
import pytest
import torch

import torchgevd as tg
from tests.support import FILES, assert_close
from torchgevd.io import read_blocks, read_estimates
from torchgevd.linalg.parts import parts_of_at_most

SOURCE = FILES / "recording.npz"


class Touch:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["x.npz", "x.pt", "x.pkl"])
def test_nothing_is_unpickled(name, tmp_path):
    fields, path = {"pilot": Touch(tmp_path / "ran")}, tmp_path / name
    save = {"x.npz": lambda: np.savez(path, **fields), "x.pt": lambda: torch.save(fields, path)}
    save.get(name, lambda: path.write_bytes(pickle.dumps(fields)))()
    with pytest.raises(ValueError, match=r"not numbers|never"):
        read_blocks(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "an empty file"),
        (b"t,re,im\n1,2,3", "starts with b't,re,im"),
        (b"# Created by Octave 7", "save -v7"),
        (None, "cannot be opened"),
    ],
)
def test_files_of_other_types(content, message, tmp_path):
    if content is not None:
        (tmp_path / "x.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_blocks(tmp_path / "x.mat")


@pytest.mark.parametrize("shape", [(10**10, 100, 10), (5, 10**6, 10), (5, 4, 10**6)])
@pytest.mark.parametrize("ending", ["h5", "npz", "pt"])
def test_sizes_past_the_limit_are_refused_from_the_header(shape, ending, tmp_path):
    path, fields = tmp_path / f"x.{ending}", {"pilot": (shape, "<c8"), "pilot_index": ((shape[0], 2), "<i8")}
    if ending == "h5":
        with h5py.File(path, "w") as file:
            for name, (size, dtype) in fields.items():
                file.create_dataset(name, size, dtype, chunks=True)
    elif ending == "pt":
        torch.save(
            {name: torch.from_numpy(np.zeros(1, dtype)).expand(size) for name, (size, dtype) in fields.items()}, path
        )
    else:
        with zipfile.ZipFile(path, "w") as archive:
            for name, (size, dtype) in fields.items():
                with archive.open(f"{name}.npy", "w") as file:
                    np.lib.format.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": size})
    with pytest.raises(ValueError, match="the limit is"):
        read_blocks(path)


@pytest.mark.parametrize(
    ("name", "version"), [("x.npz", None), ("x.pt", None), ("x.h5", None), ("x.mat", "5"), ("x.mat", "7.3")]
)
@pytest.mark.filterwarnings("ignore:weak_users")
@pytest.mark.parametrize("long", [False, True])
def test_output_in_every_format_and_in_chunks(name, version, long, tmp_path):
    with parts_of_at_most(5):
        report = tg.estimate_file(SOURCE, tmp_path / name, mat_version=version, stream_above=4000 if long else 10**7)
    blocks, written = read_blocks(SOURCE), read_estimates(tmp_path / name)
    fit = tg.AutoCovariance()(blocks)
    assert_close(written["channel"], tg.ImprovedMMSEFilter()(blocks, fit))
    assert_close(written["covariance"], fit.channel)
    assert_close(written["background"], fit.background)
    assert torch.equal(written["predicted_nmse"], report.predicted_nmse)
    assert list(tmp_path.iterdir()) == [tmp_path / name]


def test_the_input_is_never_overwritten(tmp_path):
    path, link = tmp_path / "x.npz", tmp_path / "link.npz"
    path.write_bytes(SOURCE.read_bytes())
    link.symlink_to(path)
    for out in (path, link):
        with pytest.raises(ValueError, match="which is the input"):
            tg.estimate_file(path, out)
    assert path.read_bytes() == SOURCE.read_bytes()


@pytest.mark.parametrize("name", ["x.npz", "x.h5"])
def test_an_interrupt_keeps_the_earlier_output(name, tmp_path):
    class Interrupted(torch.nn.Module):
        def forward(self, blocks, covariances):
            raise KeyboardInterrupt

    (tmp_path / name).write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        tg.estimate_file(SOURCE, tmp_path / name, tg.ChannelEstimator(filter=Interrupted()), force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
