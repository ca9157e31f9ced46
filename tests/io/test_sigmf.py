"""SigMF recordings written from the specification, and samples at other rates."""

import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from torchgevd.io import read_samples
from torchgevd.io.resampling import resampled
from torchgevd.io.streams import Samples

Z = np.arange(1, 7).astype("<c8")
DATA, JUNK = Z.tobytes(), b"\x55" * 12


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, data=DATA, captures=(), encoding="utf-8", ending=str.lower, **about):
    def core(fields):
        return {f"core:{key}": value for key, value in fields.items()}

    Path(about.get("dataset", name + ending(".sigmf-data"))).write_bytes(data)
    meta = {"global": core({"datatype": "cf32_le"} | about), "captures": list(map(core, captures))}
    Path(name + ending(".sigmf-meta")).write_text(json.dumps(meta), encoding)
    return name + ending(".sigmf-meta")


def at(start, index=None, **more):
    return {"sample_start": start} | ({} if index is None else {"global_index": index}) | more


@pytest.mark.parametrize(
    "how, expected",
    [
        ({"captures": [at(2)]}, Z[2:]),
        ({"captures": [at(1002)], "offset": 1000}, Z[2:]),
        ({"captures": [at(0, 50), at(3, 55)]}, [1, 2, 3, 0, 0, 4, 5, 6]),
        ({"captures": [at(0, 50), at(2), at(4, 0)]}, Z),
        ({"captures": [at(0), at(9, 20)]}, Z),
        ({"data": DATA[:-3]}, Z[:-1]),
        ({"data": DATA + JUNK, "trailing_bytes": 12, "dataset": "x.bin"}, Z),
        ({"data": JUNK + DATA[:24] + JUNK + DATA[24:], "captures": [at(n, header_bytes=12) for n in (0, 3)]}, Z),
        ({"encoding": "utf-8-sig"}, Z),
        ({"encoding": "utf-16"}, Z),
        ({"ending": str.upper}, Z),
        ({"data": bytes([0, 128, 192, 64]), "datatype": "cu8"}, [-1, 0.5 - 0.5j]),
        ({"data": bytes([64, 0, 192, 0]), "datatype": "ci16_be"}, [0.5 - 0.5j]),
    ],
)
def test_the_samples_are_those_that_the_metadata_names(how, expected):
    meta = write("x", **how)
    for name in (meta, "x", how.get("dataset", meta.replace("meta", "data").replace("META", "DATA"))):
        assert np.array_equal(read_samples(name), [expected])


def test_a_format_has_to_agree_with_the_metadata():
    assert np.array_equal(read_samples(write("x"), "float32"), [Z])
    with pytest.raises(ValueError, match="says that it has cf32_le"):
        read_samples("x.sigmf-meta", "int16")


@pytest.mark.parametrize("listed", [lambda x: {"name": x, "hash": ""}, lambda x: [x, ""], None])
def test_collections_and_archives_give_all_antennas_in_step(listed):
    write("rx10", (2 * Z[2:]).tobytes(), [at(0, 102)]), write("rx2", captures=[at(0, 100)])
    expected, names = [Z[2:], 2 * Z[2:]], []
    if listed:
        streams = {"collection": {"core:streams": [listed("rx10"), listed("rx2")]}}
        Path("all.sigmf-collection").write_text(json.dumps(streams))
        expected, names = expected[::-1], ["all.sigmf-collection"]
    files = sorted(Path().iterdir())
    for name, mode in (("a.sigmf", "w"), ("a.sigmf.gz", "w:gz")):
        with tarfile.open(name, mode) as tar:
            for path in files:
                tar.add(path, f"{path.stem}/{path}")
    with zipfile.ZipFile("a.sigmf.zip", "w") as archive:
        for path in files:
            archive.write(path)
    for name in (*names, "a.sigmf", "a.sigmf.gz", "a.sigmf.zip"):
        assert np.array_equal(read_samples(name), expected)


def test_antennas_that_share_no_sample_are_refused():
    with pytest.raises(ValueError, match="share no sample"):
        read_samples([write("a", captures=[at(0, 0)]), write("b", captures=[at(0, 900)])])


@pytest.mark.parametrize("ratio", [23.04 / 19.5, 1 + 2e-6, np.pi])
def test_resampling_gives_the_signal_at_the_new_times(ratio):
    def tones(time):
        return np.exp(2j * np.pi * np.array([[0.48], [-0.31]]) * time)

    source = Samples(2, 30000, lambda start, stop: tones(np.arange(start, stop)), "")
    start, stop = round(4000 * ratio), round(25000 * ratio)  # The tones' sudden start and end are far from these.
    found = resampled(source, ratio).read(start, stop).numpy()
    assert abs(found - tones(np.arange(start, stop) / ratio)).max() < 1e-3


def test_a_recording_under_two_names_is_not_taken_for_two_antennas():
    both = [write("a"), write("b")]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [["a", ""], ["b", ""]]}}))
    assert len(read_samples(both)) == len(read_samples("all.sigmf-collection")) == 2
    for names in (["a.sigmf-data", "a.sigmf-meta"], ["all.sigmf-collection", "b.sigmf-meta"]):
        with pytest.raises(ValueError, match="named twice"):
            read_samples(names)


def test_an_absurd_loss_is_refused():
    with pytest.raises(ValueError, match=r"global_index spans.*the limit is"):
        read_samples(write("a", captures=[at(0, 0), at(3, 2**64 - 1)]))
