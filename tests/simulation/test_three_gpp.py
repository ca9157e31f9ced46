"""Drops of 3GPP TR 38.901 beside Sionna's own channels, and wideband scenarios with any pilots."""

import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchgevd as tg
from tests.support import seed
from torchgevd.simulation import three_gpp

PANEL = tg.PlanarArray(2, 2, 2, spacing=(0.8, 0.5), order=("polarization", "column", "row"))


def unit(x):
    return x / x.flatten(1).norm(dim=1).reshape(-1, *[1] * (x.ndim - 1))


@pytest.mark.parametrize(("model", "array", "los"), [("umi", PANEL, True), ("uma", tg.LinearArray(5), False)])
def test_the_rays_add_up_to_sionnas_channel_over_antennas_time_and_frequency(model, array, los):
    rays, carrier = three_gpp.drop(model, array, 6, 3, los, 28e9), 28e9
    with three_gpp.sionna_seeded(3):
        gains, delays = three_gpp.sionna_model(model, array, 6, los, 1.0, carrier)(4, 50.0)
    tones, wavelengths = 120e3 * torch.arange(24), torch.arange(4) / 50 * carrier / three_gpp.LIGHT

    def over_tones(delay):
        return torch.exp(-2j * math.pi * delay.double()[..., None] * tones)

    gains = gains[0, 0, three_gpp.sionna_ports(array), :, 0].to(torch.complex128)
    theirs = torch.einsum("nkpt,kpf->kntf", gains, over_tones(delays[0, 0]))
    turns = torch.exp(2j * math.pi * rays.cosine[..., None] * wavelengths)
    ours = torch.einsum("kcrn,kcrt,kcf->kntf", rays.response, turns, over_tones(rays.delay))
    assert (unit(ours) - unit(theirs)).flatten(1).norm(dim=1).max() < 0.02  # Sionna's phases are in single precision.
    assert rays.response[:, -1].any() == los


def test_a_narrowband_drop_has_its_levels_and_its_statistics():
    state = torch.get_rng_state()
    make = partial(tg.Scenario.three_gpp, "UMi", array=PANEL, users=2, snr_db=[0, 10], los=True, data_samples=0)
    scenario = make(generator=seed(1))
    assert torch.equal(state, torch.get_rng_state())
    sample, known = scenario.sample(4000, seed(2)), scenario.covariances
    assert sample.channel.abs().square().mean((0, 2)).tolist() == pytest.approx([1, 10], rel=0.05)
    assert sample.interference.abs().square().mean() == pytest.approx(10**0.2, rel=0.05)
    measured = tg.nmse(tg.MMSEFilter()(sample.blocks, known), sample.channel)
    assert measured.tolist() == pytest.approx(scenario.nmse("mmse").tolist(), rel=0.1)
    assert torch.equal(make(generator=seed(1)).covariances.channel, known.channel)
    assert not torch.allclose(make(generator=seed(2)).covariances.channel, known.channel)


def test_a_wideband_drop_fades_anew_or_moves_on():
    still = tg.WidebandScenario.three_gpp("uma", array=PANEL, users=2, cells=1, resource_blocks=1, los=False)
    channel = still.sample(200, seed(0)).channel
    assert channel.abs().square().mean((0, 2, 3, 4)).tolist() == pytest.approx([1, 1], rel=0.15)
    assert (channel[1:] * channel[:-1].conj()).mean().abs() < 0.1
    moving = still.replace(doppler=20.0, continuous=True)
    whole = moving.sample(3, seed(0)).channel
    assert_close(moving.sample(1, seed(1), start=2).channel, whole[2:])
    assert 0 < tg.ofdm.nmse(whole[1:], whole[:-1]).max() < (2 * math.pi * 20 * 0.5e-3) ** 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (partial(tg.Scenario.three_gpp, "rma"), "model is 'rma'"),
        (partial(tg.Scenario.three_gpp, "umi", carrier=3.5), "carrier is 3.5"),
        (partial(tg.Scenario.three_gpp, "umi", snr_db=[1, 2]), "each of the 4 users"),
        (partial(tg.Scenario.three_gpp, "umi", array=PANEL, antennas=4), "antennas is 4; it needs the size of array"),
        (partial(tg.Scenario.three_gpp, "umi", spread=3), "spread is not a setting"),
        (partial(tg.Scenario.three_gpp, "umi", users=10**6), "GB of memory"),
        (partial(tg.WidebandScenario.three_gpp, "umi", clusters=3), "clusters has no meaning"),
        (partial(tg.Scenario.three_gpp, "umi", users=10**10), "GB of memory"),
        (partial(tg.Scenario.three_gpp, "umi", antennas=1, users=1000, cells=300), "GB of memory"),
        (partial(tg.WidebandScenario.three_gpp, "umi", antennas=1, cells=60_000), "GB of memory"),
        (partial(tg.WidebandScenario, cells=10**7), "cells is 10,000,000"),
        (partial(tg.WidebandScenario, snr_db=-1e4), "snr_db is -10000"),
        (partial(tg.WidebandScenario, los=True), "los has no meaning"),
        (partial(tg.WidebandScenario, pilots=torch.ones(14, 12)), r"needs \(K, S, F\)"),
        (partial(tg.WidebandScenario, users=3, pilots=torch.ones(2, 14, 12)), "users is 3"),
    ],
)
def test_wrong_settings_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_any_pilots_are_sent_as_they_are_given_and_differentiably():
    pilots = torch.zeros(13, 3, 20, dtype=torch.complex128)
    pilots[:, 1] = torch.randn(13, 20, dtype=torch.complex128, generator=seed(0))
    alone = tg.WidebandScenario(2, pilots=pilots, cells=1, snr_db=200.0, doppler=50.0)
    grid, channel = alone.sample(2, seed(1), dtype=torch.complex128)
    assert_close(grid.received[:, :, 1], (channel * pilots[:, None]).sum(1)[:, :, 1])
    assert grid.received[:, :, 0].all() and torch.equal(grid.pilots[1], pilots)

    def received(values):
        sent = torch.nn.functional.pad(values, (0, 0, 1, 1))
        return alone.replace(pilots=sent, cells=2).sample(1, seed(1), dtype=torch.complex128).grid.received

    assert torch.autograd.gradcheck(received, pilots[:2, 1:2].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("turns", [3, 50])
def test_the_slots_take_given_pilots_in_turn_past_the_end_of_a_frame(turns):
    pilots = torch.arange(1.0, turns + 1)[:, None, None, None].expand(-1, 1, 1, 12)
    sent = tg.WidebandScenario(1, pilots=pilots, cells=1).sample(50, seed(0)).grid.pilots[:, 0, 0, 0].real
    assert (sent.diff() % turns == 1).all()


def test_a_front_end_maps_the_signals_and_the_channels_alike():
    sample = tg.WidebandScenario(4, users=2, cells=1, resource_blocks=1, snr_db=200.0).sample(2, seed(0))
    matrix = torch.randn(3, 4, dtype=torch.complex64, generator=seed(1)).requires_grad_()
    grid, channel = sample.through(matrix)
    assert grid.antennas == 3 and grid.received.requires_grad
    assert_close(grid.received[:, :, 2], (channel * grid.pilots[:, :, None]).sum(1)[:, :, 2])
    noisy = tg.ofdm.Grid(sample.grid.received, sample.grid.pilots, 30e3, noise=0.5)
    assert noisy.through(torch.tensor([[2.0, 0, 0, 0], [0, 3, 0, 0]])).noise.tolist() == pytest.approx([2, 2])
    with pytest.raises(ValueError, match="N = 4"):
        sample.grid.through(torch.eye(3))


def test_the_wideband_statistics_are_those_of_the_samples_and_beat_a_fit():
    scenario = tg.WidebandScenario(4, users=2, cells=2, resource_blocks=2, timing_offset=1e-6)
    (grid, channel), known = scenario.sample(300, seed(0)), scenario.covariances
    rows = channel[..., 0, :].permute(1, 0, 3, 2).flatten(1, 2).to(torch.complex128)
    assert (rows.mT @ rows.conj() / rows.shape[1] - known.channel).abs().max() < 0.1
    fit = tg.ofdm.LikelihoodCovariance()(grid[:1])
    told, learnt = (tg.ofdm.nmse(tg.ofdm.MMSEFilter()(grid[1:9], x), channel[1:9]).mean() for x in (known, fit))
    assert told < learnt
