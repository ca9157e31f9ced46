"""Recordings that lose samples, change their grants, or are described wrongly."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgevd as tg
from tests.nr import radios
from tests.nr.test_recordings import CARRIER, CELL, DMRS, RADIO, RATE, SCHEDULE, SLOT, record, save_raw, sigmf_pair
from tests.support import FILES, seed
from torchgevd import nr
from torchgevd.io.containers import recognise
from torchgevd.io.writing import writing
from torchgevd.nr.heard import heard_pilots

LINE = f"estimate radio.dat {RADIO} {DMRS} {CELL} --force"
SAMPLES, CHANNEL, SENT = record(slots=range(17, 25), cut=0, offset=0)


def output(name="out.npz"):
    return tg.io.read_estimates(name)


def without(samples, at, lost):
    return torch.cat([samples[:, :at], samples[:, at + lost :]], 1)


@pytest.mark.parametrize("number", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 60))])
def test_each_trusted_slot_of_a_random_recording_is_as_good_as_a_clean_one(number, tmp_path):
    outcome = radios.trial(number, tmp_path)
    assert not outcome.problems and (outcome.refused or outcome.trusted), outcome


@pytest.mark.parametrize(
    "at, lost, untrusted",
    [
        (3 * SLOT + 3400, 20, [3]),  # After the slot's last pilots
        (3 * SLOT + 100, 128, [3]),  # Half a symbol, by which a comb's delays repeat
        (3 * SLOT - 2, 2, [2, 3]),  # No symbol is broken, and only the pilots' delay shows it
        (200, 364, [0]),
    ],
)
def test_a_gap_is_named_and_costs_only_its_own_slots(run, at, lost, untrusted):
    save_raw("radio.dat", without(SAMPLES, at, lost))
    printed, out = run(LINE), output()
    good = [t for t in range(8) if t not in untrusted]
    assert out["slot"][out["trusted"]].tolist() == [(17 + t) % 20 for t in good]
    assert (out["channel"][out["trusted"]].abs() - CHANNEL.abs()[:, :, None, None]).square().mean() < 0.003
    assert not out["channel"][~out["trusted"]].any()
    if at > SLOT:
        assert f"about {lost} samples were lost" in printed
        assert f"gap: about {lost}" in run(f"inspect radio.dat {RADIO} {DMRS} --spacing 30e3 --resource-blocks 12")


def noise(*shape, number=3):
    return torch.randn(shape, dtype=torch.complex64, generator=seed(number))


def test_a_burst_of_interference_is_no_gap_but_zeros_for_lost_samples_are(run):
    samples = SAMPLES.clone()
    samples[:, 2 * SLOT + 1400 : 2 * SLOT + 1900] += samples.std() * noise(2, 500)
    samples[:, 5 * SLOT + 1400 : 5 * SLOT + 1900] = 0
    save_raw("radio.dat", samples)
    assert run(LINE).count("gap: ") == 1
    assert output()["trusted"].tolist() == [t != 5 for t in range(8)]


def test_uplink_slots_are_found_between_louder_ones_and_beside_a_loud_dc(run):
    received = torch.einsum("kn,tksf->tnsf", CHANNEL, SENT)
    is_uplink = torch.arange(8) % 4 == 1
    received[~is_uplink] = 10 * noise(6, 2, 14, 144)
    samples = nr.modulate(received, RATE, 30e3, carrier_frequency=CARRIER, first_slot=17)
    save_raw("radio.dat", without(samples + 0.003 * noise(*samples.shape), 3 * SLOT, 700) + 0.2)
    assert "about 700 samples were lost" in run(LINE)
    out = output()
    assert out["slot"][out["trusted"]].tolist() == [18, 2]


def test_a_lone_slot_in_noise_is_trusted(run):
    samples = 0.04 * noise(2, 5 * SLOT)
    samples[:, SLOT : 2 * SLOT] += SAMPLES[:, SLOT : 2 * SLOT]
    save_raw("radio.dat", samples)
    assert "gap" not in run(LINE) and output()["trusted"].tolist() == [False, True, False, False, False]


def test_an_antenna_that_alone_loses_samples_is_noticed(run):
    save_raw("a.dat", SAMPLES[:1, :-300]), save_raw("b.dat", without(SAMPLES[1:], 4 * SLOT + 900, 300))
    run(LINE.replace("radio.dat", "a.dat b.dat"))
    assert output()["trusted"].tolist() == [True] * 4 + [False] * 3


def test_a_sequence_that_looks_alike_at_two_offsets_takes_the_smaller():
    frame = nr.dmrs(0, 16, range(20), n_id=904, transform_precoding=True)
    samples = nr.modulate(frame[:4], RATE, 30e3)
    samples = samples * torch.exp(2j * torch.pi * 18e3 / RATE * torch.arange(samples.shape[-1]))
    timing = nr.synchronize(samples, RATE, 30e3, frame)
    assert timing.start == 0 and timing.frequency_offset == pytest.approx(18e3, abs=50)


@pytest.mark.parametrize("granted", [range(16), range(15), range(5, 6), [0, 1, 2, 9, 10, 11]])
def test_a_grant_ends_at_once_and_a_fade_does_not(granted):
    schedule = nr.Schedule(16, 30e3, {"additional_position": 1})
    channel = 1 + torch.exp(1j * torch.pi * torch.arange(192) / 84)  # Two paths, which cancel between two blocks.
    channel = channel if len(granted) == 16 else channel + 1.5
    sent = nr.dmrs(0, 16, range(2), additional_position=1, allocation=granted)
    assert torch.equal(heard_pilots(channel * sent + 0.15 * noise(2, 1, 14, 192), schedule(range(2)), schedule), sent)


def test_a_weak_user_keeps_its_pilots_beside_an_interferer_on_some_blocks():
    schedule = nr.Schedule(24, 30e3, {})
    sent, level = schedule(range(8)), torch.where(torch.arange(288) // 24 % 3 == 0, 10.0, 1.0)
    assert torch.equal(heard_pilots(0.5 * sent + level * noise(8, 1, 14, 288), sent, schedule), sent)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--carrier 3612.345", "give it in Hz"),
        ("--resource-blocks 20000 --sample-rate 7.8e9", "cut within a slot"),
        (f"--start {10**20}", "one of the file's 30720 samples"),
        (f"--start 0 --first-slot {10**20}", "first_slot is"),
        ("--start 0 --frequency-offset 4e6", "half the sample rate"),
        ("--dmrs allocation=0-99999999", "'0-99999999'; it needs at most 4096"),
    ],
)
def test_an_absurd_setting_is_refused_at_once(run, flags, words):
    save_raw("radio.dat", SAMPLES)
    assert words in run(f"{LINE} {flags}", 2)


def test_a_first_slot_that_lacks_a_burst_is_named(run):
    samples = SAMPLES.clone()
    samples[:, 500:900] = 0.05 * noise(2, 400)  # As where an SS/PBCH block takes the place of the pilots.
    save_raw("radio.dat", samples)
    assert "some of the pilots in 1 slots" in run(LINE) and output()["trusted"].tolist() == [False] + [True] * 7


def test_a_retuned_radio_is_followed(run):
    time = (torch.arange(SAMPLES.shape[1]) - 3.5 * SLOT).clamp(min=0) / RATE
    save_raw("radio.dat", SAMPLES * torch.exp(2j * torch.pi * 2500 * time))
    assert "retuned" in run(LINE)
    out = output()
    assert not out["trusted"][3] and out["trusted"].sum() >= 6
    assert out["removed_offset"][[0, -1]].tolist() == pytest.approx([0, 2500], abs=50)


def test_a_stated_gap_of_any_length_keeps_the_clock(run):
    sigmf_pair("x", without(SAMPLES, 3 * SLOT + 50, 900))
    meta, lost = json.loads(Path("x.sigmf-meta").read_text()), 900 + 20 * SLOT * 10**6
    meta["captures"].append({"core:sample_start": 3 * SLOT + 50, "core:global_index": 3 * SLOT + 50 + lost})
    Path("x.sigmf-meta").write_text(json.dumps(meta))
    assert f"{lost} samples were lost" in run(f"estimate x {DMRS} {CELL} --fast --estimator likelihood")
    out = output()
    assert out["slot"][out["trusted"]].tolist() == [17, 18, 19, 1, 2, 3, 4]
    assert out["first_sample"][-1] == 7 * SLOT + lost - 900
    # Nothing is known of the cut slot, and its stated error says so.
    assert out["error_variance"][3].mean((1, 2, 3)).tolist() == pytest.approx(out["received_power"].tolist())


def test_a_grid_and_its_samples_keep_the_pilots_that_were_sent(run):
    sent = SENT.clone()
    sent[1::2, 0, :, 48:], sent[2, 1], sent[4] = 0, 0, 0
    received = torch.einsum("kn,tksf->tnsf", CHANNEL, sent)
    received += 0.05 * torch.randn(received.shape, dtype=received.dtype, generator=seed(1))
    save_raw("radio.dat", nr.modulate(received, RATE, 30e3, carrier_frequency=CARRIER, first_slot=17))
    assert "pilots_not_heard" in run(LINE)
    out = output()
    assert out["trusted"].tolist() == [t != 4 for t in range(8)]
    assert torch.equal(out["pilots"][out["trusted"]], (SCHEDULE(range(17, 25)) * (sent != 0))[out["trusted"]])
    run("estimate out.npz --estimator ls --out again.npz")
    assert torch.equal(output("again.npz")["channel"], out["channel"])
    np.savez("grid.npz", received=received[[0, 1, 2, 3, 4, 7]], spacing=30e3)
    assert "2 slots are missing" in run(f"inspect grid.npz {DMRS}")
    run(f"estimate grid.npz {DMRS} --estimator ls --out grid.mat")
    assert output("grid.mat")["trusted"].tolist() == [True, True, True, True, False, True]


@pytest.mark.parametrize(
    "sent, given",
    [
        ({"type_a_position": 3}, ""),
        ({"type_a_position": 3, "additional_position": 1}, "additional_position=1"),
        ({"additional_position": 1}, "additional_position=2"),
        ({"additional_position": 1}, ""),
    ],
)
def test_a_dmrs_on_other_symbols_is_refused_with_its_setting(run, sent, given):
    save_raw("radio.dat", record(nr.Schedule(12, 30e3, sent), range(3))[0])
    name, value = next(iter(sent.items()))
    assert f"give --dmrs {name}={value}" in run(f"estimate radio.dat {RADIO} --dmrs {given} {CELL}", 2)


@pytest.mark.parametrize("before, dmrs", [(45, ()), (5, {})])
def test_the_hops_of_an_srs_begin_anew_with_the_frame_number(tmp_path, before, dmrs):
    srs = {"n_id": 7, "c_srs": 2, "b_srs": 1}
    schedule = nr.Schedule(12, 15e3, dmrs, srs)
    sent = schedule(range(10240 - before, 10240 - before + 50))
    save_raw(tmp_path / "x.dat", nr.modulate(sent.sum(1, keepdim=True), 3.84e6, 15e3))
    radio = {"sample_rate": 3.84e6, "spacing": 15e3, "carrier_frequency": 0, "resource_blocks": 12}
    estimator = tg.ofdm.ChannelEstimator(filter=tg.ofdm.LeastSquaresFilter())
    tg.estimate_samples_file(tmp_path / "x.dat", tmp_path / "x.pt", estimator, dmrs=schedule.dmrs, srs=srs, **radio)
    out = output(tmp_path / "x.pt")
    assert out["trusted"].all() and torch.equal(out["pilots"], sent)


def test_samples_of_a_v73_file_give_a_v73_file(run):
    with writing("radio.mat", "7.3") as writer:
        writer.put("samples", SAMPLES[:, : 2 * SLOT])
    for _ in range(2):
        run(f"estimate radio.mat {RADIO} {DMRS} {CELL} --out out.mat")
    assert recognise(Path("out.mat")) == "mat v7.3" and output("out.mat")["trusted"].tolist() == [True, True]


def test_the_stored_output_of_a_recording_opens():
    out = output(FILES / "wideband_estimates_v2.npz")
    assert out["trusted"].tolist() == [True, True, False, True, True] and out["removed_offset"].shape == (5,)
    assert out["channel"].any((1, 2, 3, 4)).tolist() == out["trusted"].tolist()
