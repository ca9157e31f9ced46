"""A link of one's own: its channels, offsets and HARQ, and the counting of throughput."""

import csv

import numpy as np
import pytest
import torch
from scipy.special import j0

import torchgevd as tg
from tests.support import assert_close
from torchgevd import cli
from torchgevd.lightning import BlockErrors
from torchgevd.lightning.links import block_scores
from torchgevd.sionna import CustomLink, MDXLink
from torchgevd.sionna.baselines import make_receiver


def test_the_fading_goes_on_between_transmissions_as_jakes_says():
    link = CustomLink(
        "TDL-B", doppler=200.0, antennas=64, layers=2, resource_blocks=1, transmissions=3, slot_interval=2
    )
    channel = torch.stack([link.draw(seed).channel[:, :, :, 0, 0] for seed in range(6)], 1).flatten(1)
    correlation = (channel * channel[0].conj()).mean(1).real
    # The two layers share the power, and 1 ms lies between transmissions.
    assert correlation.tolist() == pytest.approx(j0(2 * np.pi * 200 * 1e-3 * np.arange(3)) / 2, abs=0.06)


@pytest.mark.parametrize("array", [tg.LinearArray(2), tg.PlanarArray(1, 2, 2)])
def test_a_cdl_has_unit_power_on_average_and_still_fades(array):
    link = CustomLink("CDL-A", array=array, resource_blocks=1)
    powers = torch.stack([link.draw(seed).channel.abs().square().mean() for seed in range(40)])
    assert powers.mean() == pytest.approx(1, abs=0.3) and powers.std() > 0.2


def test_offsets_act_as_they_do_on_samples():
    link = CustomLink("TDL-A", 0.0, 0.0, 5 / 7.68e6, 3000.0, antennas=1, resource_blocks=4)
    drop = link.draw(0)
    sent = tg.nr.transmit(link.grants(), list(drop.bits[0]), 4, 0)
    samples = tg.nr.modulate(sent[None], 7.68e6, 30e3).roll(5, -1)
    samples = samples * torch.exp(2j * torch.pi * 3000 / 7.68e6 * torch.arange(samples.shape[-1]))
    expected = tg.nr.demodulate(samples, 7.68e6, 30e3, 4)
    gain = (drop.signal * expected.conj()).sum() / expected.abs().square().sum()
    leakage = (drop.signal - drop.channel[:, 0] * sent).abs().square().mean()
    assert (drop.signal - gain * expected).abs().square().mean() < leakage / 5
    assert leakage == pytest.approx(float(drop.covariance(0).real.mean()), rel=0.3)


def test_a_row_of_the_standard_knows_its_requirement_until_it_is_changed():
    link = CustomLink.standard("G-FR1-A4-25", 4)
    assert [link.grants(t)[0].rv for t in range(4)] == [0, 2, 3, 1] and link.required_snr_db == 11.2
    assert CustomLink.standard("A4-25", 4, mcs=3).required_snr_db is None


def test_mdxs_link_has_four_users_on_their_own_ports():
    link = MDXLink(1)
    drop = link.draw(0)
    pilots = tg.sionna.ChannelEstimator(link.transmitter().resource_grid).grid(drop.received(0)).pilots[0, 0]
    assert drop.channel.shape[1:3] == (4, 16) and [x.dmrs.dmrs_port_set for x in link.configs()] == [[0], [1], [2], [3]]
    assert_close((drop.channel * pilots[:, :, None]).sum(1)[:, :, [2, 11]], drop.signal[:, :, [2, 11]], 1e-5)


@pytest.mark.parametrize("name", ["torchgevd:2x10", "perfect", "ls"])
@pytest.mark.filterwarnings("ignore:weak_users")
def test_every_receiver_gains_from_retransmissions(name):
    link = CustomLink(antennas=8, users=2, resource_blocks=2, mcs=16, transmissions=4)
    drop, receive = link.draw(0), make_receiver(name, link)
    clean, noisy = (block_scores(link, (receive(drop, link.no(snr)) != drop.bits).any(-1)) for snr in (20, -2))
    assert clean["transmissions"] == [1, 1] and noisy["bler"] == [1, 1] and noisy["lost"] == [0, 0]


def test_the_throughput_is_the_passed_blocks_over_all_transmissions_and_its_interval_covers_it():
    random, link, points = np.random.default_rng(0), CustomLink(transmissions=3), []
    for _ in range(60):
        wrong = torch.from_numpy(random.random((30, 3, 1)) < 0.4)
        records = [{"run": run, "value": 0, "method": "a"} | block_scores(link, x) for run, x in enumerate(wrong)]
        points.append(BlockErrors("snr_db", [0], ["a"], records).throughput("a", 0))
    share, low, high, _ = np.array(points).T
    assert share.mean() == pytest.approx(0.6, abs=0.03) and ((low < 0.6) & (high > 0.6)).mean() >= 0.88
    assert (high - low).mean() < 1.3 * 2 * 1.96 * share.std()


def test_the_command_writes_throughput_curves(tmp_path, capsys):
    flags = ["--link", "A3-32", "--resource-blocks", "1", "--frequency-offset", "[0,100]", "--estimators", "perfect"]
    assert cli.main(["evaluate", *flags, "--sweep", "snr_db=-30,20", "--blocks", "2", "--out", str(tmp_path)]) == 0
    low, high = csv.DictReader((tmp_path / "throughput_vs_snr_db.csv").read_text().splitlines())
    assert (low["perfect"], high["perfect"]) == ("0", "1") and "70% at" in capsys.readouterr().out
    assert BlockErrors.load(tmp_path / "bler_vs_snr_db.json").reaching("perfect") == pytest.approx(5)
    assert (tmp_path / "throughput_vs_snr_db.png").exists() and (tmp_path / "bler_vs_snr_db.csv").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("cellular --cells 2000", "cells is 2000"),
        ("cellular --cells 1000 --array 64x64", "memory"),
        ("cellular --array 100000", "memory"),
        ("cellular --slots 100000000", "memory"),
        ("custom --antennas 100000", "memory"),
        ("custom --profile CDL-A --array 100000", "memory"),
        ("custom --transmissions 2 --slot-interval 1000000000", "memory"),
        ("custom --users 7 --layers 2", "12 ports"),
        ("custom --array 4x4", "CDL profile"),
        ("custom --timing-offset 100", "timing_offset is 100"),
        ("custom --mcs 29", "mcs is 29"),
        ("a4-11 --delay-spread 1e-7", "has its own"),
        ("a3-32 --estimators ls", "transform precoding"),
    ],
)
def test_absurd_and_wrong_settings_are_refused_at_once(flags, words, tmp_path, capsys):
    assert cli.main(["evaluate", "--link", *flags.split(), "--out", str(tmp_path)]) == 2
    assert words in capsys.readouterr().err
