"""One recording in every format and layout."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchgevd as tg
from tests.files.make import write_v73
from tests.support import FILES, assert_close, changed, stacked
from torchgevd.io import Recording, read_blocks, write_blocks
from torchgevd.linalg.parts import parts_of_at_most

ARRAYS = dict(np.load(FILES / "recording.npz"))
BLOCKS = tg.Blocks(**ARRAYS)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "mat": scipy.io.savemat,
    "v73.mat": write_v73,
    "h5": write_hdf5,
    "pt": lambda path, arrays: torch.save(
        {name: torch.tensor(np.ascontiguousarray(x)) for name, x in arrays.items()}, path
    ),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(arrays):
        path = tmp_path / f"recording.{request.param}"
        WRITERS[request.param](path, arrays)
        return path

    return save


def signals(change):
    return ARRAYS | {name: change(ARRAYS[name]) for name in ("pilot", "data")}


def split(real, imag):
    parts = {
        name + end: part(ARRAYS[name])
        for name in ("pilot", "data", "codebook")
        for end, part in ((real, np.real), (imag, np.imag))
    }
    return parts | {name: ARRAYS[name] for name in ("pilot_index", "power")}


def assert_same(read, blocks=BLOCKS):
    for name, value in vars(blocks).items():
        assert getattr(read, name) is None if value is None else torch.equal(getattr(read, name).to(value.dtype), value)


LAYOUTS = {
    "plain": (ARRAYS, {}),
    "letter case": ({name.title().replace("_", ""): x for name, x in ARRAYS.items()}, {}),
    "mapped": (
        {name.replace("pilot", "Yp"): x for name, x in ARRAYS.items()},
        {"fields": {"pilot": "yp", "pilot_index": "Yp_index"}},
    ),
    "real and imag": (split("_real", "_imag"), {}),
    "I and Q": (split("I", "Q"), {}),
    "last axis": (signals(lambda x: np.stack([x.real, x.imag], -1)), {}),
    "integer I/Q": (signals(lambda x: np.stack([x.real, x.imag], -1).astype("i2")), {}),
    "first axis": (signals(lambda x: np.stack([x.real, x.imag])), {"axes": "CTNP"}),
    "blocks last": (
        signals(lambda x: x.transpose(1, 2, 0)) | {"pilot_index": ARRAYS["pilot_index"].T},
        {"axes": "npt"},
    ),
    "each its own": (
        ARRAYS | {"data": ARRAYS["data"].T, "codebook": ARRAYS["codebook"].T},
        {"axes": {"data": "UNT", "codebook": "SP"}},
    ),
    "from 1, as doubles": (
        ARRAYS | {"pilot_index": ARRAYS["pilot_index"] + 1.0, "power": ARRAYS["power"][:, None]},
        {},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_format(saved, layout):
    arrays, how = LAYOUTS[layout]
    assert_same(read_blocks(saved(arrays), **how))


@pytest.mark.parametrize(
    "name",
    [
        "recording.pt",
        "source.mat",
        "recording_v73.mat",
        "recording_int16.h5",
        "octave_v6.mat",
        "octave.h5",
        "octave_struct.mat",
    ],
)
def test_the_sample_files_give_the_same_estimates(name, tmp_path):
    estimator = tg.ChannelEstimator(tg.GEVDCovariance(2))
    tg.estimate_file(FILES / name, tmp_path / "out.npz", estimator, axes="NPT" if "struct" in name else None)
    assert_close(np.load(tmp_path / "out.npz")["channel"], estimator(BLOCKS), 1e-6)


def test_one_user_and_one_data_sample(saved):
    blocks = changed(BLOCKS, data=BLOCKS.data[..., :1], pilot_index=BLOCKS.pilot_index[:, :1], power=BLOCKS.power[:1])
    assert_same(read_blocks(FILES / "octave_one_user.mat"), blocks)
    arrays = {name: x.numpy() for name, x in vars(blocks).items()}
    for index in (arrays["pilot_index"], arrays["pilot_index"][:, 0]):
        assert_same(read_blocks(saved(arrays | {"pilot_index": index})), blocks)


def test_optional_fields_may_be_missing_or_empty(saved):
    bare = {name: ARRAYS[name] for name in ("pilot", "pilot_index")}
    for arrays in (bare, bare | {"data": np.zeros((0, 0))}):
        assert_same(read_blocks(saved(arrays)), tg.Blocks(data=None, **bare))


@pytest.mark.parametrize("name", ["x.npz", "x.mat", "x73.mat", "x.h5", "x.pt"])
def test_batches_round_trip_in_chunks(name, tmp_path):
    blocks = stacked([BLOCKS, changed(BLOCKS[list(range(23, -1, -1))], power=2 * BLOCKS.power)])
    write_blocks(tmp_path / name, blocks, "7.3" if "73" in name else None)
    with Recording(tmp_path / name) as file, parts_of_at_most(5):
        chunks = list(file.chunks())
    assert len(chunks) == 5
    assert_same(tg.Blocks.cat(chunks), blocks)


@pytest.mark.parametrize(
    ("values", "base", "expected"),
    [
        ([0, 1, -1], None, [0, 1, -1]),
        ([4, 2, -1], None, [3, 1, -1]),
        ([1, 2, 3], 0, [1, 2, 3]),
        ([1, 2, 3], 1, [0, 1, 2]),
        ([0, 4, 1], 1, [-1, 3, 0]),
    ],
)
def test_index_base(saved, values, base, expected):
    path = saved(ARRAYS | {"pilot_index": np.tile(values, (24, 1))})
    assert read_blocks(path, index_base=base).pilot_index[0].tolist() == expected


@pytest.mark.parametrize(
    ("arrays", "how", "message"),
    [
        (ARRAYS | {"pilot_index": np.tile([1, 2, 3], (24, 1))}, {}, "from 0 or 1. Give --index-base"),
        (ARRAYS | {"pilot_index": np.tile([0, 2, 4], (24, 1))}, {}, "from 0 or 1. Give --index-base"),
        (ARRAYS | {"pilot_index": np.tile([0, 2, 9], (24, 1))}, {}, "runs from 0 to 9"),
        (ARRAYS | {"pilot_index": ARRAYS["pilot_index"] / 2}, {}, "not whole numbers"),
        (ARRAYS | {"PILOT": ARRAYS["pilot"]}, {}, "pilot could be .* or .*--field pilot=NAME"),
        (
            {"pilot": ARRAYS["pilot"], "schedule": ARRAYS["pilot_index"]},
            {},
            r"no field pilot_index; found.*schedule \(24, 3\).*--field",
        ),
        (ARRAYS, {"fields": {"data": "Yd"}}, "no field Yd for data; found"),
        (signals(np.real), {}, "is real.*--axes CTNP"),
        (signals(lambda x: np.stack([x.real, x.imag], -1).astype("i2")[..., :1]), {"axes": "TNPC"}, "length 2"),
        (signals(lambda x: x.transpose(1, 2, 0)), {}, "--axes NPT"),
        (ARRAYS, {"axes": "TNX"}, "axes for pilot is TNX"),
        (
            signals(lambda x: x[:3].T) | {"pilot_index": np.eye(3)},
            {"axes": "PNT"},
            "--axes pilot_index=TK or --axes pilot_index=KT",
        ),
        (ARRAYS | {"power": np.ones(2)}, {}, "power needs one value for each of the K = 3"),
        (ARRAYS | {"codebook": np.eye(3)}, {}, "codebook needs"),
        (signals(lambda x: x * np.nan), {}, "pilot has NaN"),
    ],
)
def test_what_is_ambiguous_or_wrong_gets_one_line(saved, arrays, how, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_blocks(saved(arrays), **how)
    assert "\n" not in str(caught.value)


def test_unsigned_samples_have_no_known_zero(tmp_path):
    np.savez(tmp_path / "x.npz", **signals(lambda x: np.stack([x.real, x.imag], -1).astype("i2").view("u2")))
    with pytest.raises(ValueError, match="Subtract the offset"):
        read_blocks(tmp_path / "x.npz")


@pytest.mark.parametrize("share", [0.005, 0.3, 0.7, 0.99])
def test_a_truncated_file_gets_one_line_and_leaves_no_output(saved, share, tmp_path):
    path = saved(ARRAYS)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"^[^\n]*found[^\n]*$"):
        tg.estimate_file(path, tmp_path / "out.h5")
    assert list(tmp_path.iterdir()) == [path]
