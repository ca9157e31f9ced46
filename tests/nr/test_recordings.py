"""From a radio's samples to channels, through the commands."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch

import torchgevd as tg
from tests.support import FILES, seed
from torchgevd import nr, ofdm
from torchgevd.pipelines.settings import GridSettings, SampleSettings
from torchgevd.pipelines.sources import open_slots

RATE, CARRIER, SLOT = 7.68e6, 3_612_345_000.0, 3840
CELL = "--spacing 30e3 --resource-blocks 12 --estimator ls --out out.npz"
DMRS = "--dmrs ports=0,2 n_id=321 additional_position=1"
RADIO = f"--sample-rate 7.68e6 --carrier {CARRIER} --antennas 2"
SCHEDULE = nr.Schedule(12, 30e3, {"ports": [0, 2], "n_id": 321, "additional_position": 1})


def record(schedule=SCHEDULE, slots=range(17, 22), cut=1000, offset=5e3, noise=0.003, data=True):
    """Two antennas' samples from `cut` on, the users' flat channels `(K, N)`, and the sent grid."""
    generator, sent = seed(0), schedule(slots)
    if data:
        symbols = torch.exp(0.5j * torch.pi * (torch.randint(4, sent.shape, generator=generator) + 0.5))
        sent = torch.where(sent.any((1, 3), keepdim=True), sent, symbols)
    channel = torch.tensor([[1, 0.5j], [-0.4j, 0.9]])[: sent.shape[1]]
    samples = channel.T @ nr.modulate(sent, RATE, 30e3, carrier_frequency=CARRIER, first_slot=slots[0])[:, cut:]
    samples = samples * torch.exp(2j * torch.pi * offset / RATE * torch.arange(samples.shape[-1]))
    return (
        samples + (noise / 256) ** 0.5 * torch.randn(samples.shape, dtype=sent.dtype, generator=generator),
        channel,
        sent,
    )


SAMPLES, CHANNEL, SENT = record()


def save_raw(name, samples, kind=np.float32):
    parts = torch.view_as_real(samples.resolve_conj().T.contiguous()).numpy()
    (parts if kind is np.float32 else (parts * 2**15).round()).astype(kind).tofile(name)


def test_one_command_gives_a_channel_that_equalises_the_data(run):
    save_raw("radio.dat", SAMPLES)
    printed = run(f"estimate radio.dat {RADIO} {DMRS} {CELL} --estimator likelihood")
    assert f"slot 18 begins at sample {SLOT - 1000}" in printed and "warning" not in printed
    assert "not confirmed" not in printed
    out = tg.io.read_estimates("out.npz")
    assert out["slot"].tolist() == [18, 19, 0, 1] and out["frequency_offset"] == pytest.approx(5e3, abs=50)
    assert out["time"].tolist() == pytest.approx([(t * SLOT - 1000) / RATE for t in range(1, 5)])
    left = out["received"] - torch.einsum("tknsf,tksf->tnsf", out["channel"], SENT[1:])
    assert left.abs().square().mean() < 0.003 * 10**0.1
    assert torch.equal(tg.io.read_grid("out.npz").pilots, SCHEDULE(range(18, 22)))
    run(f"estimate radio.dat {RADIO} {DMRS} {CELL}")  # An earlier output is replaced.


def test_samples_and_their_grid_give_the_same_stream_of_slots(tmp_path):
    save_raw(tmp_path / "radio.dat", SAMPLES)
    radio = {"sample_rate": RATE, "carrier_frequency": CARRIER, "antennas": 2, "resource_blocks": 12}
    pilots, checked = {"spacing": 30e3, "dmrs": SCHEDULE.dmrs}, []
    with open_slots(tmp_path / "radio.dat", SampleSettings(**radio, **pilots), checked.extend) as source:
        (recorded,) = source
    np.savez(tmp_path / "grid.npz", received=recorded.grid.received)
    with open_slots(tmp_path / "grid.npz", GridSettings(**pilots), checked.extend) as source:
        (stored,) = source
    assert checked == [tmp_path / "radio.dat", tmp_path / "grid.npz"] and len(source) == 4
    assert recorded.slots.tolist() == stored.slots.tolist() == [18, 19, 20, 21]
    assert recorded.first_samples.tolist() == [t * SLOT - 1000 for t in range(1, 5)] and stored.first_samples is None
    for name in ("received", "pilots", "reserved"):
        assert torch.equal(getattr(recorded.grid, name), getattr(stored.grid, name))


def sigmf_pair(name, samples, **about):
    save_raw(f"{name}.sigmf-data", samples, np.int16)
    about = {"datatype": "ci16_le", "sample_rate": RATE, "num_channels": len(samples), "version": "1.0.0"} | about
    meta = {"global": {f"core:{key}": value for key, value in about.items()}, "annotations": []}
    meta["captures"] = [{"core:sample_start": 0, "core:frequency": CARRIER}]
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))


def test_every_form_of_file_gives_the_same_channels(run):
    save_raw("radio.dat", SAMPLES), save_raw("short.bin", SAMPLES, np.int16), sigmf_pair("both", SAMPLES)
    save_raw("swapped.dat", 1j * SAMPLES.conj())
    for n in range(2):
        save_raw(f"rx{n}.cf32", SAMPLES[n, None]), sigmf_pair(f"rx{n}", SAMPLES[n, None])
    np.save("radio.npy", SAMPLES.numpy())
    scipy.io.savemat("radio.mat", {"rxWaveform": SAMPLES.T.cdouble().numpy(), "SampleRate": RATE})
    with h5py.File("radio.h5", "w") as file:
        file["capture/rx"], file["other"] = torch.view_as_real(SAMPLES).permute(2, 1, 0).numpy(), np.ones(9)
    found = []
    for how in (
        f"radio.dat {RADIO}",
        f"short.bin {RADIO} --format sc16",
        f"swapped.dat {RADIO} --swap-iq",
        f"rx0.cf32 rx1.cf32 {RADIO}",
        "both.sigmf-meta",
        "both",
        "rx0.sigmf-data rx1.sigmf-data",
        f"radio.npy {RADIO}",
        f"radio.mat --carrier {CARRIER}",
        f"radio.h5 {RADIO} --field samples=rx --axes CTN",
    ):
        run(f"estimate {how} {DMRS} {CELL} --force")
        found.append(tg.io.read_estimates("out.npz")["channel"])
        torch.testing.assert_close(found[-1], found[0], atol=2e-3, rtol=0)
    assert "2 × 18200 samples (SigMF ci16_le)" in run("inspect both.sigmf-meta")
    assert "slot 18 begins" in run(f"inspect both.sigmf-meta {DMRS} --spacing 30e3 --resource-blocks 12")


@pytest.mark.parametrize(
    "wrong, words",
    [
        ("radio.dat --sample-rate 15.36e6", "give --sample-rate 7.68e6"),
        ("radio.dat --sample-rate 8e6", "give --sample-rate 7.68e6"),
        ("radio.dat --spacing 15e3", "give --spacing 30e3"),
        ("radio.dat --format int16", "give --format float32"),
        ("short.bin", "give --format int16"),
        ("short.bin --antennas 1", "give --format int16, and the number of antennas seems to be 2"),
        ("radio.dat --antennas 1", "give --antennas 2"),
        ("radio.dat --antennas 4", "give --antennas 2"),
        ("radio.dat --carrier 0", "carrier frequency seems not to be 0 Hz"),
        ("radio.dat --carrier 3612e6", "carrier frequency seems not to be 3612000000 Hz"),
        ("radio.dat --resource-blocks 14", "give --resource-blocks 12"),
        ("radio.dat --swap-iq", "I and Q seem swapped"),
        ("cut.dat", "cut within a slot"),
        ("empty.dat", "cut within a slot"),
        ("zeros.dat", "only zeros"),
        ("noise.dat", "no OFDM symbols"),
        ("missing.dat", "no such file"),
        ("radio.dat --index-base 1", "no meaning"),
        ("radio.dat --first-slot 3", "need start"),
        ("radio.dat --dmrs nid=3", "no setting nid"),
        ("radio.dat --srs comb=4", "sequenceId"),
        ("radio.dat --dmrs 3", "NAME=VALUE"),
    ],
)
def test_a_wrong_setting_is_named_and_nothing_is_written(run, wrong, words):
    save_raw("radio.dat", SAMPLES), save_raw("short.bin", SAMPLES, np.int16), save_raw("zeros.dat", 0 * SAMPLES)
    save_raw("cut.dat", SAMPLES[:, 2000:6000]), save_raw("empty.dat", SAMPLES[:, :0])
    save_raw("noise.dat", torch.randn(2, 9000, dtype=torch.complex64, generator=seed(0)))
    file, _, flags = wrong.partition(" ")
    assert words in run(f"estimate {file} {RADIO} {DMRS} {CELL} {flags}", 2) and not Path("out.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("given", ["n_id=320", "n_id=833", "n_id=321 n_scid=1"])
def test_a_wrong_identity_is_put_right(run, given):
    # The last two have seeds that differ from the true one in few bits, so their likeness grows with the slots.
    save_raw("radio.dat", record(slots=range(21), noise=1e-4)[0])
    printed = run(f"estimate radio.dat {RADIO} --dmrs ports=0,2 additional_position=1 {given} {CELL}", 2)
    assert "give --dmrs n_id=321 n_scid=0" in printed


def test_the_data_show_a_wrong_carrier_when_there_is_one_burst(run):
    save_raw("radio.dat", record(nr.Schedule(12, 30e3, {}))[0])
    assert "carrier frequency seems not" in run(f"estimate radio.dat {RADIO} --dmrs {CELL} --carrier 0", 2)
    run(f"estimate radio.dat {RADIO} --dmrs {CELL}")
    run(f"estimate radio.dat {RADIO} --dmrs {CELL} --carrier 0 --start 2840 --first-slot 18")


def test_a_carrier_is_needed_and_is_doubted_if_the_signals_cannot_confirm_it(run):
    save_raw("radio.dat", record(nr.Schedule(12, 30e3, {}), data=False)[0])
    line = f"estimate radio.dat --sample-rate 7.68e6 --antennas 2 --dmrs {CELL}"
    assert "need settings: --carrier" in run(line, 2)
    assert "not confirmed" in run(f"{line} --carrier 0")


def test_a_cut_end_and_a_shorter_file_are_reported(run):
    save_raw("a.dat", SAMPLES[:1]), save_raw("b.dat", SAMPLES[1:, :-700])
    printed = run(f"estimate a.dat b.dat {RADIO} {DMRS} {CELL}")
    assert "unequal_files" in printed and f"cut within a slot; its last {SLOT - 700} samples" in printed
    assert len(tg.io.read_estimates("out.npz")["channel"]) == 3


@pytest.mark.slow
def test_a_hopping_srs_is_found_after_a_silence_and_only_its_slots_are_kept(run):
    settings = {"cyclic_shifts": [0, 4], "n_id": 47, "c_srs": 2, "b_srs": 1, "period": 5, "symbols": [12, 13]}
    schedule = nr.Schedule(12, 30e3, srs=settings | {"repetition": 2, "slot_offset": 2})
    samples, _, sent = record(schedule, range(8, 120), cut=0, data=False)
    samples[:, : 70 * SLOT] = 0
    save_raw("radio.dat", samples)
    flags = "--srs cyclic-shifts=0,4 c_srs=2,b_srs=1 period=5 slot_offset=2 symbols=12-13 repetition=2"
    assert "n_id=17 (modulo 30)" in run(f"estimate radio.dat {RADIO} {flags} n_id=3 {CELL}", 2)
    assert "pilots_not_heard" in run(f"estimate radio.dat {RADIO} {flags} n_id=47 {CELL}")
    out = tg.io.read_estimates("out.npz")
    assert (out["first_sample"] - SLOT * torch.arange(4, 112, 5)).abs().max() <= 2
    assert torch.equal(out["pilots"], sent[4::5])


@pytest.mark.slow
def test_the_timing_follows_a_drifting_clock(tmp_path):
    samples = record(slots=range(100), cut=0, offset=0)[0]
    # A clock that is 80 ppm fast gains 31 samples here, and a prefix has 18.
    longer = samples.shape[-1] + round(samples.shape[-1] / 12500)
    save_raw(tmp_path / "x.dat", torch.from_numpy(scipy.signal.resample(samples.numpy(), longer, axis=-1)))
    settings = {"resource_blocks": 12, "spacing": 30e3, "sample_rate": RATE, "carrier_frequency": CARRIER}
    estimator = ofdm.ChannelEstimator(filter=ofdm.LeastSquaresFilter())
    tg.estimate_samples_file(
        tmp_path / "x.dat", tmp_path / "x.h5", estimator, dmrs=SCHEDULE.dmrs, antennas=2, **settings
    )
    drift = tg.io.read_estimates(tmp_path / "x.h5")["first_sample"] - SLOT * torch.arange(100)
    assert (drift - torch.arange(100) * SLOT / 12500).abs().max() < 6


def test_a_grid_with_no_pilots_takes_their_settings(run):
    received = nr.demodulate(record(cut=0, offset=0)[0], RATE, 30e3, 12, carrier_frequency=CARRIER, first_slot=17)
    np.savez("grid.npz", received=received, spacing=30e3)
    assert "--dmrs or --srs" in run("estimate grid.npz --out out.npz", 2)
    assert "first slot is number 17" in run(f"inspect grid.npz {DMRS}")
    assert "n_id=321" in run("estimate grid.npz --dmrs ports=0,2 additional_position=1 --out out.npz", 2)
    run(f"estimate grid.npz {DMRS} --estimator ls --out out.npz")
    torch.testing.assert_close(tg.io.read_estimates("out.npz")["channel"].mean((0, 3, 4)), CHANNEL, atol=0.01, rtol=0)


def test_the_docs_recording_with_its_neighbour_and_its_picture(run):
    for ending in ("meta", "data"):
        shutil.copy(FILES / f"uplink.sigmf-{ending}", ".")
    line = "estimate uplink.sigmf-meta --spacing 30e3 --resource-blocks 16 --dmrs ports=0,1 additional_position=1"
    Path("out.png").write_text("mine")
    assert "no earlier picture" in run(f"{line} --plot --out out.mat", 2) and Path("out.png").read_text() == "mine"
    Path("x.h5").symlink_to("uplink.sigmf-data")
    assert "which is the input" in run(f"{line} --force --out x.h5", 2)
    printed = run(f"{line} --array 4 --fast --neighbors --plot --force --out out.mat")
    out = tg.io.read_estimates("out.mat")
    assert "n_id 2" in printed and "warning" not in printed and out["neighbor_n_id"].tolist() == [2]
    assert out["channel"].shape == (2, 2, 4, 14, 192) and Path("out.png").read_bytes()[1:4] == b"PNG"
    # The neighbour was sent 15 dB below our users, and stays in the interference that a detector needs.
    assert 10 * (out["neighbor_power"] / out["received_power"].sum()).log10() == pytest.approx(-15, abs=2)
    assert out["interference"].diagonal(0, -2, -1).real.mean() == pytest.approx(float(out["neighbor_power"]), rel=0.5)


def test_a_grid_too_large_for_memory_is_refused_from_its_header(run, monkeypatch):
    monkeypatch.setattr(tg.core.memory, "available", lambda: 24 * 2**30)
    with h5py.File("large.h5", "w") as file:
        file.create_dataset("received", (686, 64, 14, 3276), np.complex64)
        file["pilots"], file["spacing"] = nr.dmrs(0, 273)[0], 30e3
    assert "too large for memory" in run("estimate large.h5 --out out.h5", 2)


def test_broken_sigmf_is_named(run):
    sigmf_pair("real", SAMPLES, datatype="ri16_le"), sigmf_pair("alone", SAMPLES), sigmf_pair("text", SAMPLES)
    Path("alone.sigmf-data").unlink(), Path("text.sigmf-meta").write_text("{")
    for name, words in (("real", "complex samples"), ("alone", ".sigmf-data"), ("text", "cannot be read as SigMF")):
        assert words in run(f"estimate {name}.sigmf-meta {DMRS} {CELL}", 2)
