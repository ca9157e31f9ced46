"""The command ``decode``: which rows go to which slot, HARQ, and what is written."""

import h5py
import numpy as np
import pytest
import torch

import torchgevd as tg
from tests.support import FILES
from torchgevd import cli
from torchgevd.io import read_decoded
from torchgevd.pipelines import harq

RECORDING = [FILES / "pusch.sigmf-meta", "--spacing", "30e3", "--resource-blocks", 8]
GRANT = tg.nr.Grant(rnti=9, allocation=range(1, 5), mcs=9, additional_position=1, n_id=77)
ROW = {"rnti": 9, "allocation": "1-4", "mcs": 9, "additional_position": 1, "n_id": 77}


def decode(*words):
    return cli.main(["decode", *map(str, words)])


def payload(seed, size=GRANT.size):
    return np.random.default_rng(seed).bytes(size // 8)


def slots(*sent, snr_db=15.0):
    """A grid of two antennas, with a slot for each ``(grant, slot number, seed of the payload)``."""
    grids = []
    for grant, number, seed in sent:
        bits = torch.from_numpy(np.unpackbits(np.frombuffer(payload(seed, grant.size), np.uint8)))
        grids.append(tg.nr.transmit([grant], [bits], 6, number) * torch.tensor([1, 1j])[:, None, None])
    noise = torch.randn(len(sent), 2, 14, 72, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    return (torch.stack(grids) + noise * 10 ** (-snr_db / 20)).numpy()


def decoded(tmp_path, received, rows, arrays=None, **how):
    np.savez(tmp_path / "slots.npz", received=received, spacing=30e3, **arrays or {})
    tg.decode_file(tmp_path / "slots.npz", tmp_path / "out.npz", [ROW | row for row in rows], force=True, **how)
    return read_decoded(tmp_path / "out.npz")


def test_the_manuals_recording_is_decoded_drawn_and_stored(tmp_path, capsys):
    assert decode(*RECORDING, "--grants", FILES / "pusch_grants.csv", "--out", tmp_path / "out.h5", "--plot") == 0
    printed, found = capsys.readouterr(), read_decoded(tmp_path / "out.h5")
    assert "5 of 6" in printed.out and "process" not in printed.out and not printed.err
    assert found["crc"].tolist() == [True, False, True, True, True, True] and found["transmissions"][-1] == 2
    assert found["frame"].tolist() == [1023] * 3 + [0] * 3 and found["index"].tolist() == [0, 0, 1, 3, 3, 4]
    for k in found["crc"].nonzero()[0]:
        assert (
            found["blocks"][k].rstrip(b".") == f"RNTI {found['rnti'][k]}, process {found['harq_process'][k]}".encode()
        )
    # The first two users were simulated at 26 and 15 dB on two antennas, 300 ns and -180 Hz apart.
    assert found["sinr_db"][[3, 4], 0] == pytest.approx([29, 18], abs=3)
    assert np.diff(found["delay"][[3, 4], 0]) == pytest.approx(300e-9, abs=80e-9)
    assert np.diff(found["offset"][[3, 4], 0]) == pytest.approx(-180, abs=30)
    assert (tmp_path / "out.png").stat().st_size > 10_000
    stored = read_decoded(FILES / "decoded_v1.npz")
    assert stored.keys() == found.keys() and stored["blocks"][2:] == found["blocks"][2:]


@pytest.mark.parametrize(
    ("numbers", "rows", "arrays"),
    [
        ([4, 4, 9], [{"index": 2, "slot": 9}, {"index": 0, "slot": 4}], {}),
        ([4, 4, 9], [{"index": 2}, {"index": 0}], {}),  # The pilots tell the numbers, though the slots lie apart.
        ([4, 4, 9], [{"frame": 900, "slot": 4}, {"frame": 5, "slot": 9}], {"frames": [900, 1000, 5]}),
        ([4, 5, 9], [{"frame": 7, "slot": 4}, {"frame": 7, "slot": 9}], {"SFN": [7, 7, 7], "slot": [4.0, 5.0, 9.0]}),
        ([4, 4, 4], [{"frame": 0, "slot": 4}, {"frame": 600, "slot": 4}], {"frames": [0, 900, 600]}),  # Seconds apart.
        ([19, 0, 1], [{"frame": 0, "slot": 1}, {"frame": 1023, "slot": 19}], {}),
        ([19, 0, 1], [{"slots": np.array([19, 1]), "allocation": range(1, 5)}], {}),
    ],
)
def test_rows_find_their_slots(numbers, rows, arrays, tmp_path):
    found = decoded(tmp_path, slots(*[(GRANT, number, t) for t, number in enumerate(numbers)]), rows, arrays)
    assert found["blocks"] == [payload(0), payload(2)] and found["slot"].tolist() == numbers[::2]


@pytest.mark.parametrize(
    "marks", [[{}, {}, {}], [{"ndi": 1}, {"ndi": 1}, {"ndi": 1}], [{"new_data": 1}, {"new_data": 1}, {"new_data": 0}]]
)
def test_a_retransmission_joins_its_own_process_and_takes_its_size(marks, tmp_path):
    again = GRANT.retransmission(2, mcs=29, allocation=range(5))
    received = slots((GRANT, 0, 0), (GRANT, 1, 1), (again, 2, 0), snr_db=-3.0)
    rows = [{"index": 0}, {"index": 1, "harq_process": 1}, {"index": 2, "rv": 2, "mcs": 29, "allocation": "0-4"}]
    found = decoded(tmp_path, received, [row | mark for row, mark in zip(rows, marks, strict=True)], first_slot=0)
    assert found["crc"].tolist() == [False, False, True] and found["blocks"][2] == payload(0)
    assert found["transmissions"].tolist() == [1, 1, 2]


def test_a_block_counts_once_and_a_toggled_ndi_starts_anew(tmp_path):
    rows = [{"index": t, "ndi": ndi} for t, ndi in enumerate((0, 0, 1))]
    found = decoded(tmp_path, slots((GRANT, 0, 0), (GRANT, 1, 0), (GRANT, 2, 1)), rows, first_slot=0)
    assert found["crc"].all() and found["delivered"].tolist() == [True, False, True]
    assert found["blocks"][2] == payload(1)


def test_a_block_is_not_delivered_again_after_a_repetition_that_fails(tmp_path):
    received = slots((GRANT, 0, 0), (GRANT, 1, 0), (GRANT, 2, 0))
    received[1] = slots((GRANT, 1, 0), snr_db=-10.0)[0]
    found = decoded(tmp_path, received, [{"ndi": 0}], first_slot=0)
    assert found["crc"].tolist() == [True, False, True] and found["delivered"].tolist() == [True, False, False]


def test_the_laps_of_the_frame_number_count_where_it_repeats(tmp_path):
    frames = [5, 400, 800, 5]
    rows = [{"frame": frame, "slot": 4, "harq_process": t} for t, frame in enumerate(frames)]
    found = decoded(tmp_path, slots(*[(GRANT, 4, t) for t in range(4)]), rows, {"frames": frames})
    assert found["harq_process"].tolist() == [0, 1, 2, 3] and found["crc"].all()


def test_new_data_that_is_marked_as_old_is_not_drowned_by_the_block_before(tmp_path):
    found = decoded(tmp_path, slots((GRANT, 0, 0), (GRANT, 1, 1)), [{"new_data": 0}], first_slot=0)
    assert found["delivered"].all() and found["blocks"] == [payload(0), payload(1)]


def test_only_so_many_processes_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(harq, "PROCESSES", 1)
    rows = [{"index": 0, "ndi": 0}, {"index": 1, "harq_process": 1}, {"index": 2, "ndi": 0}]
    found = decoded(tmp_path, slots(*[(GRANT, t, 0) for t in range(3)], snr_db=-3.0), rows, first_slot=0)
    assert found["transmissions"].tolist() == [1, 1, 1]


def test_what_cannot_be_decoded_is_named_and_the_rest_is_kept(tmp_path):
    received = slots(*[(GRANT, t, t) for t in range(3)])
    received[1, 0, 5, 20] = np.nan
    rows = [{"frame": 3, "slot": 0, "rv": 2, "mcs": 29}, {"frame": 3, "slot": 1}, {"frame": 8, "slot": 2}]
    with pytest.warns(tg.EstimationWarning) as caught:
        found = decoded(tmp_path, received, rows, first_slot=0)
    assert [x.message.name for x in caught] == ["no_first_transmission", "not_finite", "slots_not_found"]
    assert "grants[2]" in str(caught[2].message) and found["blocks"] == [payload(1)]


def test_samples_need_their_carrier_and_are_followed_through_idle_slots_and_a_gap(tmp_path):
    received = slots(*[(GRANT, t, t) for t in range(3, 12)], snr_db=20.0)
    received[[1, 2]] = 0
    samples = tg.nr.modulate(received, 3.84e6, 30e3, carrier_frequency=3.5e9, first_slot=3).numpy()
    np.delete(samples, range(5 * 1920 + 500, 5 * 1920 + 1200), 1).T.copy().tofile(path := tmp_path / "radio.dat")
    # The table begins before the recording, in another frame.
    rows = [ROW | {"frame": 5 + t // 20, "slot": t % 20, "new_data": t != 9} for t in (-1, 3, 6, 7, 8, 9, 10)]
    how = {"resource_blocks": 6, "spacing": 30e3, "sample_rate": 3.84e6, "antennas": 2}
    with pytest.raises(ValueError, match="--carrier"):
        tg.decode_file(path, tmp_path / "out.npz", rows, **how)
    with pytest.warns(tg.EstimationWarning) as caught:
        found = tg.decode_file(path, tmp_path / "out.npz", rows, carrier_frequency=3.5e9, **how)
    assert {x.message.name for x in caught} == {"lost_samples", "slots_not_found"}
    assert found["slot"][found["crc"]].tolist() == [3, 6, 7, 9, 10] and found["slot"][~found["trusted"]].tolist() == [8]
    assert (found["transmissions"] == 1).all()  # The broken slot's soft bits are not combined with the next one's.


def test_flags_decode_a_matlab_order_grid_that_is_read_slot_by_slot(tmp_path, monkeypatch, capsys):
    with h5py.File(tmp_path / "slots.h5", "w") as file:
        file["rx"] = slots((GRANT, 6, 0), (GRANT, 7, 1)).transpose(3, 2, 1, 0)
    monkeypatch.setattr("torchgevd.io.limits.IN_MEMORY", 0)
    monkeypatch.setattr("torchgevd.core.memory.available", lambda: 60_000)  # Too little for the grid's three copies.
    words = [tmp_path / "slots.h5", "--field", "received=rx", "--axes", "FSNT", "--spacing", 30e3, "--out"]
    assert decode(*words, tmp_path / "out.mat", "--grant", *(f"{name}={x}" for name, x in ROW.items())) == 0
    assert read_decoded(tmp_path / "out.mat")["blocks"] == [payload(0), payload(1)]
    assert f"{GRANT.size / 0.5e-3 / 1e6:.4g} Mbit/s" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([{"index": 2}], r"grants\[0\]: index is 2.*0 to 1"),
        ([{"slot": 20}], r"grants\[0\]: slot is 20.*column index"),
        ([{"index": 0}, {"index": 0}], r"grants\[1\] gives RNTI 9 a second grant in the slot of grants\[0\]"),
        ([{"index": 0}, {"index": 1, "allocation": "4-6"}], r"grants\[1\]: The allocation"),
        ([{"index": 1, "slot": 5}], "index 1 has the number 1"),
        ([{"slot": 5}], "No grant could be placed"),
        ([{"frame": 5}], "a frame and no slot"),
        ([{"harq_process": 1e30}], "harq_process is"),
        ([{"rntti": 5}], "no setting 'rntti'"),
    ],
)
def test_rows_that_do_not_fit_the_file_are_refused(rows, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        decoded(tmp_path, slots((GRANT, 0, 0), (GRANT, 1, 1)), rows, first_slot=0)
    assert [path.name for path in tmp_path.iterdir()] == ["slots.npz"]


def test_no_other_file_is_replaced(tmp_path, capsys):
    np.savez(tmp_path / "slots.npz", received=slots((GRANT, 0, 0)), spacing=30e3)
    np.savez(tmp_path / "mine.npz", x=1)
    words = [tmp_path / "slots.npz", "--grant", *(f"{name}={x}" for name, x in ROW.items()), "--out"]
    assert decode(*words, tmp_path / "mine.npz") == decode(*words, tmp_path / "slots.npz", "--force") == 2
    assert "--force" in capsys.readouterr().err and list(np.load(tmp_path / "mine.npz")) == ["x"]
    assert decode(*words, tmp_path / "out.npz") == decode(*words, tmp_path / "out.npz") == 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("decode --grant rnti=9 allocation=1-4 mcs=9 rnti=8 allocation=0 mcs=9", "--grant has rnti twice"),
        (f"decode --grant rnti=9 allocation=1-4 mcs=9 --first-slot {10**23}", "first_slot is"),
        (f"estimate --dmrs n_id=77 --first-slot {10**23}", "first_slot is"),
        ("estimate --dmrs n_id=77 ports=0 Ports=1", "--dmrs has Ports twice"),
        ("estimate --dmrs n_id=77 allocation=1-2,4-3", "rising span"),
        ("estimate --dmrs n_id=77 uplink_r16=no", "uplink_r16 is 'no'"),
        ("estimate --dmrs n_id=77 ports={[]}", "ports is"),
    ],
)
def test_no_word_of_a_flag_is_dropped_or_misread(line, words, run):
    np.savez("slots.npz", received=slots((GRANT, 0, 0)), spacing=30e3)
    assert words in run(line.replace(" ", " slots.npz --out out.npz ", 1), 2)
