"""Channels that are correlated over time: the fits are not misled by them, and the tracking filter gains from them."""

import io
import math

import pytest
import torch

import torchgevd as tg
from tests import three_gpp
from tests.cases import CELL, all_but, slow
from tests.support import (
    COVARIANCES,
    DOUBLE,
    assert_close,
    awkward,
    build,
    changed,
    error_of,
    seed,
    stacked,
    stated_over_true,
    warned,
)
from torchgevd.covariance.shared.slow_fading import _drift
from torchgevd.filters.shared.prediction import may_last
from torchgevd.lightning import Results
from torchgevd.simulation import with_fault

SCENARIO = tg.Scenario.paper(**CELL)
slow_users = pytest.mark.filterwarnings("ignore:correlated_blocks")


def recorded(scenario, blocks, number=0, **fading):
    return scenario.record(blocks, seed(number), **fading).sample(blocks, seed(100 + number))


def test_the_simulated_fading_has_the_correlation_of_jakes():
    channel = recorded(tg.Scenario(torch.eye(64)[None], data_samples=0), 4000, doppler=0.05).channel[:, 0]
    lags = torch.tensor([0, 1, 4, 8, 12])
    measured = torch.stack([(channel[x:] * channel[: 4000 - x].conj()).mean() for x in lags])
    assert (measured - torch.special.bessel_j0(2 * math.pi * 0.05 * lags)).abs().max() < 0.05


@pytest.mark.parametrize(
    "covariance", [*all_but(COVARIANCES, "AutoCovariance", "DataAidedCovariance", "auto with array"), "stream"]
)
def test_a_steady_line_of_sight_is_no_worse_than_one_of_random_phase(covariance):
    scenario = tg.Scenario.paper(antennas=16, users=3, cells=2, pilots=3, rician_factor=10.0, data_samples=8)
    errors = []
    for steady in (False, True):
        sample, online = recorded(scenario, 1300, steady_line_of_sight=steady), tg.OnlineEstimator()
        for start in range(0, 1000 * (covariance == "stream"), 250):
            online.update(sample.blocks[start : start + 250])
        fit = online.covariances() if covariance == "stream" else build(covariance, 16)(sample.blocks[:1000])
        errors.append(error_of(fit, sample.at[1000:]).mean())
    assert errors[1] < 1.2 * errors[0] < 0.5 * error_of(None, sample.at[1000:], tg.LeastSquaresFilter()).mean()


@pytest.mark.parametrize("dead", [13, 31])
def test_the_means_bring_no_jammer_with_them_and_survive_a_dead_antenna(dead):
    alive = torch.eye(32)[torch.arange(32) != dead]
    fewer = recorded(tg.Scenario.paper(**CELL, jammer_db=70.0), 300, doppler=0).through(alive)
    sample = fewer.through(alive.T)
    with pytest.warns(tg.EstimationWarning, match="dead_antennas"):
        fit = tg.AutoCovariance()(sample.blocks[:200])
    error, without = error_of(fit, sample.at[200:]), error_of(tg.AutoCovariance()(fewer.blocks[:200]), fewer.at[200:])
    assert error.mean() < 0.06 and error.allclose(without, rtol=0.02) and not fit.channel[:, dead].any()


@pytest.mark.parametrize("doppler", [0.005, 0.05, math.inf])
def test_the_default_fit_counts_its_independent_blocks(doppler):
    sample = recorded(tg.Scenario.paper(antennas=16, users=4, data_samples=20), 600, doppler=doppler)
    (fit, found), test = warned(tg.AutoCovariance(), sample.blocks[:300]), sample.at[300:]
    lags = torch.arange(-299, 300).abs()
    correlation = torch.special.bessel_j0(2 * math.pi * doppler * lags) if doppler < 1 else lags == 0
    count = 300 / ((1 - lags / 300) * correlation**2).sum()
    assert count / 2 < fit.independent_blocks.mean() < 2 * count
    if count < 16:
        assert "TrackingFilter" in found["correlated_blocks"]
    else:
        assert not found and stated_over_true(tg.ImprovedMMSEFilter().posterior(test.blocks, fit), test).min() > 1 / 1.5


def warned_stations(wavelengths, **sending):
    """The share of 24 stations that warn, if their users cover this distance during the fit."""
    scenario = tg.Scenario.paper(antennas=8, users=5, data_samples=20, gain_db=10.0)
    replays = (scenario.record(150, seed(x), doppler=wavelengths / 150) for x in range(24))
    blocks = stacked([replay.sample(150, seed(100 + x), **sending).blocks for x, replay in enumerate(replays)])
    return (warned(tg.AutoCovariance(), blocks)[0].independent_blocks < 8).any(-1).float().mean()


@pytest.mark.parametrize("before", [0, 50, 100])
def test_a_trend_is_found_whenever_the_user_sends(before):
    noise, direction = torch.randn(101, 8, dtype=DOUBLE, generator=seed(0)).split(100)
    series = noise + torch.linspace(-1, 1, 100)[:, None] * direction
    series = torch.nn.functional.pad(series - series.mean(0), (0, 0, before, 100 - before))
    assert _drift(series, torch.tensor(100.0)) == pytest.approx(100 / 3 * direction.norm().item() ** 2, rel=0.2)


@pytest.mark.slow
def test_users_who_barely_move_are_mostly_told_from_standing_ones():
    assert warned_stations(0.05) > 0.6
    assert warned_stations(0) == warned_stations(0, power=torch.logspace(-2, 0, 150)[:, None].expand(-1, 5)) == 0


@pytest.mark.parametrize("covariance", ["GEVDCovariance", "AutoCovariance"])
def test_a_standing_user_in_the_direction_of_a_strong_interferer_keeps_its_mean(covariance):
    first, second, third = torch.randn(3, 32, dtype=torch.complex64, generator=seed(0))
    channels = torch.stack([3 * first + second, 3 * third, 10 * first]).expand(400, -1, -1)
    sample = tg.Replay(channels, 2, noise=1.0, data_samples=20).sample(400, seed(1))
    assert error_of(build(covariance)(sample.blocks[:300]), sample.at[300:]).max() < 0.05


@pytest.mark.slow
def test_walking_users_on_3gpp_channels():
    train, test = three_gpp.moving("UMi", False, 1.0, drop=0)
    estimate, found = warned(tg.ChannelEstimator(filter=tg.ImprovedMMSEFilter()).posterior, train, test.blocks)
    error = tg.nmse(estimate, test.channel)
    assert list(found) == ["correlated_blocks"] and error.mean() < 0.4 and error.max() < 0.8
    assert stated_over_true(estimate, test).min() > 0.5


@slow_users
@pytest.mark.parametrize(("doppler", "most"), [(math.inf, 1.001), (0.05, 0.7), (0.01, 0.45), (0, 0.4)])
def test_tracking_with_fitted_statistics(doppler, most):
    sample = recorded(SCENARIO, 600, doppler=doppler)
    fit, test = tg.AutoCovariance()(sample.blocks[:300]), sample.at[300:]
    estimate = tg.TrackingFilter().posterior(test.blocks, fit)
    error = tg.nmse(estimate, test.channel).mean()
    assert error < most * error_of(fit, test).mean() and (doppler or error < 0.01)
    assert 0.4 < stated_over_true(estimate, test).mean() < 1.5


def test_the_default_follows_walking_users_with_no_warning_and_leaves_independent_blocks_alone():
    walk, anew = (recorded(SCENARIO, 300, doppler=x) for x in (0.005, math.inf))
    single = tg.ChannelEstimator(filter=tg.ImprovedMMSEFilter())
    with pytest.warns(tg.EstimationWarning, match="correlated_blocks"):
        untracked = single(walk.blocks)
    assert (
        tg.nmse(tg.ChannelEstimator()(walk.blocks), walk.channel).mean() < tg.nmse(untracked, walk.channel).mean() / 2
    )
    channels = single(anew.blocks[:60], anew.blocks)
    assert torch.equal(tg.ChannelEstimator()(anew.blocks[:60], anew.blocks), channels)
    assert may_last(untracked, 32) and not may_last(channels, 32)


@pytest.mark.parametrize(("decibels", "apart"), [(20, 0.05), (30, 0.0), (40, 0.01)])
def test_a_standing_user_beside_a_strong_standing_interferer(decibels, apart):
    channels = torch.exp(1j * math.pi * torch.arange(16) * torch.tensor([[0.3], [-0.5], [0.3 + apart]]))
    channels[2] *= 10 ** (decibels / 20)
    sample = tg.Replay(channels.expand(200, -1, -1), 2, noise=1.0, data_samples=10).sample(200, seed(0))
    estimate = tg.ChannelEstimator().posterior(sample.blocks)
    assert tg.nmse(estimate, sample.channel).max() < 0.01 and stated_over_true(estimate, sample).min() > 0.3


@slow_users
def test_directions_that_the_fit_missed_bring_no_jammer_with_them():
    sample = recorded(tg.Scenario.paper(antennas=16, users=3, jammer_db=60.0, data_samples=4), 400, doppler=0.003)
    fit, test = tg.AutoCovariance()(sample.blocks[:150]), sample.at[150:]
    assert (error_of(fit, test, tg.TrackingFilter()) < error_of(fit, test)).all()


@slow_users
def test_a_strong_interferer_that_walks_out_of_the_fit_is_followed():
    sample = recorded(tg.Scenario.paper(antennas=16, users=3, interferer_db=30.0, data_samples=4), 400, doppler=0.002)
    fit, test = tg.AutoCovariance()(sample.blocks[:100]), sample.at[150:]
    assert error_of(fit, test, tg.TrackingFilter()).mean() < 0.3 * error_of(fit, test).mean()


def test_contamination_that_lasts_with_the_schedule_is_not_predicted():
    scenario = tg.Scenario.paper(antennas=8, users=6, schedule_repeats=12, gain_db=15.0, data_samples=0)
    test = recorded(scenario, 900, doppler=0.02)
    estimate = tg.TrackingFilter().posterior(test.blocks, scenario.covariances)
    assert tg.nmse(estimate, test.channel).mean() < error_of(scenario.covariances, test).mean()
    assert stated_over_true(estimate, test).mean() > 0.75


def test_users_of_different_speeds_and_a_line_of_sight_that_alone_lasts():
    test, known = recorded(SCENARIO, 300, doppler=[0, 0.01, 0.05, 0.3, math.inf]), SCENARIO.covariances
    gain = error_of(known, test, tg.TrackingFilter()) / error_of(known, test)
    assert (gain < torch.tensor([0.4, 0.5, 0.7, 1, 1.03])).all()
    scenario = tg.Scenario.paper(**CELL, rician_factor=10.0)
    test = recorded(scenario, 300, steady_line_of_sight=True)
    assert (
        error_of(scenario.covariances, test, tg.TrackingFilter()).mean() < error_of(scenario.covariances, test).mean()
    )


def test_tracking_through_silence_changing_powers_and_a_burst():
    replay = SCENARIO.replace(activity=0.6).record(200, seed(0), doppler=0.005)
    clean, known = replay.sample(200, seed(1), power=0.5 + torch.rand(200, 5, generator=seed(2))), SCENARIO.covariances
    estimate = tg.TrackingFilter()(with_fault(clean, "burst", generator=seed(0)).blocks, known)
    assert torch.equal(estimate.abs().sum(-1) == 0, clean.blocks.pilot_index < 0)
    assert tg.nmse(estimate, clean.channel).mean() < 0.7 * error_of(known, clean).mean()


def test_tracking_bridges_a_lost_block():
    test, lost = recorded(SCENARIO, 200, doppler=0.005), torch.arange(200) % 50 == 40
    estimate = tg.TrackingFilter()(changed(test.blocks, lambda x: x * ~lost[:, None, None]), SCENARIO.covariances)
    assert tg.nmse(estimate[lost], test.channel[lost]).mean() < 0.1


@pytest.mark.parametrize("gain", [10, 1000, 3, 0.1, 1j])
def test_tracking_follows_a_jump_of_the_gain(gain):
    scenario, at = tg.Scenario.paper(antennas=12, users=3), [30, 60, 90]
    test, gains = recorded(scenario, 100, doppler=0.005), torch.ones(100, 1, 1, dtype=torch.complex64)
    gains[at] = gain
    blocks, channel = changed(test.blocks, lambda x: gains * x), (gains * test.channel)[at]
    tracked, single = (x(blocks, scenario.covariances)[at] for x in (tg.TrackingFilter(), tg.ImprovedMMSEFilter()))
    assert tg.nmse(tracked, channel).mean() < tg.nmse(single, channel).mean()


@slow_users
@pytest.mark.parametrize("covariance", ["GEVDCovariance", slow("AutoCovariance")])
def test_gradients_and_batches_where_channels_last(covariance):
    lasting, anew = (recorded(awkward(antennas=4), 64, doppler=x, dtype=DOUBLE) for x in (0.004, math.inf))
    estimator = tg.ChannelEstimator(build(covariance), tg.TrackingFilter(3))

    def loss(pilot):
        estimate = estimator.posterior(changed(lasting.blocks, pilot=pilot))
        return tg.nmse(estimate, lasting.channel).log(), estimate.error_variance.sum().log()

    pilot = lasting.blocks.pilot.clone().requires_grad_()
    assert torch.autograd.gradcheck(loss, pilot, fast_mode=True, atol=1e-7, rtol=1e-4)
    single = tg.ChannelEstimator(build(covariance), tg.ImprovedMMSEFilter())
    assert not estimator(lasting.blocks).allclose(single(lasting.blocks), rtol=0.1)
    assert_close(
        estimator(stacked([lasting.blocks, anew.blocks])), torch.stack([estimator(x.blocks) for x in (lasting, anew)])
    )


@slow_users
def test_a_stream_tracks_across_its_chunks_and_resumes():
    sample = recorded(SCENARIO, 240, doppler=0.005)
    single, tracking, resumed = (tg.OnlineEstimator(filter=x) for x in (tg.ImprovedMMSEFilter(), None, None))
    for online in (single, tracking):
        online.update(sample.blocks[:200])
    torch.save(tracking.state_dict(), stored := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    first, second, third = (
        torch.cat([online(sample.blocks[x : x + 5]) for x in range(200, 215, 5)])
        for online in (single, tracking, resumed)
    )
    assert torch.equal(second, third)
    assert tg.nmse(second, sample.channel[200:215]).mean() < 0.5 * tg.nmse(first, sample.channel[200:215]).mean()


@pytest.mark.slow
def test_the_commands_track(run):
    small = "--antennas 8 --users 2 --runs 1 --test-blocks 100"
    run(f"evaluate --estimators gevd+improved gevd --block-doppler 0.01 {small} --out x")
    results = Results.load("x/nmse_vs_blocks.json")
    assert results.curve("gevd")[0] < 0.6 * results.curve("gevd+improved")[0]
    sample = recorded(SCENARIO, 200, doppler=0)
    tg.io.write_blocks("still.h5", sample.blocks)
    assert "warning" not in run("estimate still.h5 --out still.npz")
    assert tg.nmse(tg.io.read_estimates("still.npz")["channel"], sample.channel).mean() < 0.015


@pytest.mark.parametrize("doppler", [-1, [0.1, 0.2], math.nan])
def test_a_bad_doppler(doppler):
    with pytest.raises(ValueError, match="doppler is"):
        SCENARIO.record(10, doppler=doppler)


@slow_users
@pytest.mark.parametrize("settings", [{}, {"schedule": "orthogonal", "pilots": 5}])
def test_walking_users_show_their_array(settings):
    scenario = tg.Scenario.paper(antennas=32, users=4, data_samples=8, **settings)
    sample = recorded(scenario, 300, doppler=0.02)
    fit = tg.AutoCovariance()(sample.blocks)
    errors = [error_of(x, sample, tg.TrackingFilter()).mean() for x in (fit, scenario.covariances)]
    assert fit.found_array is not None and errors[0] < 1.6 * errors[1]


def test_what_a_jammer_hides_of_a_standing_user_is_in_its_stated_error():
    sample = recorded(tg.Scenario.paper(antennas=8, users=4, jammer_db=50.0, data_samples=4), 200, doppler=0)
    estimate = tg.ChannelEstimator().posterior(sample.blocks)
    assert 0.5 < estimate.error_variance.mean() / (estimate.channel - sample.channel).abs().square().mean() < 5


@pytest.mark.parametrize("doppler", [0, math.inf])
def test_a_jammer_hides_more_of_a_strong_user_than_the_quiet_directions_hold(doppler):
    scenario = tg.Scenario.paper(antennas=4, users=4, cells=3, gain_db=20.0, jammer_db=50.0, data_samples=4)
    sample = recorded(scenario, 200, 164, doppler=doppler)
    assert stated_over_true(tg.ChannelEstimator().posterior(sample.blocks), sample).min() > 0.25


@pytest.mark.parametrize("number", [0, 1])
def test_a_few_draws_of_a_kept_schedule_are_enough_to_track(number):
    scenario = tg.Scenario.paper(antennas=8, users=2, cells=1, gain_db=20.0, schedule_repeats=12, data_samples=4)
    sample = recorded(scenario, 330, number, doppler=0.001)
    fit, test = warned(tg.AutoCovariance(), sample.blocks[:240])[0], sample.at[240:]
    assert tg.TrackingFilter().follows(test.blocks, fit)
    assert error_of(fit, test, tg.TrackingFilter()).mean() < 0.8 * error_of(fit, test).mean()
