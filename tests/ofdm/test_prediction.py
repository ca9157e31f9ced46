"""Predicted channels: their accuracy, their stated error, streams, and wrong times."""

import io
import math
from functools import cache

import pytest
import torch

import torchgevd as tg
from tests.support import script, seed
from torchgevd import ofdm
from torchgevd.ofdm.prediction import doppler

SLOT, ARRAY = 0.5e-3, tg.LinearArray(8)


@cache
def moving(draw=0, slots=20, **settings):
    settings = {"users": 2, "cells": 1, "resource_blocks": 2, "snr_db": 10.0, "doppler": 100.0} | settings
    return tg.WidebandScenario(8, continuous=True, generator=seed(draw), **settings).sample(slots, seed(draw))


def scores(estimate, channel):
    """The NMSE of each slot, and the stated error over the true one."""
    error, stated, power = (
        x.sum((1, 2, 3, 4))
        for x in ((estimate.channel - channel).abs().square(), estimate.error_variance, channel.abs().square())
    )
    return error / power, stated / error


def changed(grid, **fields):
    given = {"received": grid.received, "pilots": grid.pilots, "spacing": grid.spacing, "time": grid.time}
    return ofdm.Grid(**given | fields, reserved=grid.reserved)


def test_the_posterior_is_that_of_the_dense_gaussian_model():
    times, wanted = torch.tensor([-4.5, -3, -1, 0]).double(), torch.tensor([-2, 0.7]).double()
    weights = torch.tensor([1, 2, 0.5, 1]).double()
    kernel = doppler._Kernel(times, weights)
    spectrum, power, noise = (torch.rand(x, generator=seed(1)).double() for x in ((1, 96), (2, 3, 1), (2, 3, 1)))
    series = torch.randn(2, 3, 4, dtype=torch.cdouble, generator=seed(2))
    mean, variance = doppler._posterior(kernel, doppler._Model(spectrum, power, noise), series * weights, wanted)
    lag = torch.cat([times, wanted])[:, None] - times
    waves = torch.exp(2j * math.pi * lag[..., None] * kernel.frequencies)
    covariance = power[..., None] * (waves * spectrum).sum(-1) * torch.sinc(lag / 32).square()
    gain = covariance[..., 4:, :] @ (covariance[..., :4, :] + noise[..., None] * torch.diag(weights**-2)).inverse()
    torch.testing.assert_close(mean, (gain @ series[..., None])[..., 0])
    torch.testing.assert_close(variance, power * spectrum.sum() - (gain * covariance[..., 4:, :].conj()).sum(-1).real)


@pytest.mark.parametrize(
    ("slots", "settings", "most"),
    [
        (range(16), {}, 0.15),
        (range(16), {"doppler": 0.0, "frequency_offset": 400.0}, 0.03),
        (range(16), {"slot_interval": 5, "doppler": 20.0, "frequency_offset": 900.0, "additional_position": 1}, 0.15),
        ([0, 1, 3, 4, 7, 8, 9, 12, 14, 15], {"doppler": 80.0}, 0.1),
    ],
)
@pytest.mark.parametrize("draw", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 4))])
def test_prediction_beats_holding_and_states_its_error(slots, settings, most, draw):
    grid, channel = moving(draw, **settings)
    ahead = ofdm.ChannelEstimator(ARRAY).predict(grid[list(slots)], grid.time[17:])
    error, stated = scores(ahead, channel[17:])
    assert ahead.interference.shape == (3, 2, 8, 8)
    assert error[0] < most and error[-1] < ofdm.nmse(channel[15:16], channel[19:]).mean() / 3
    # Two users with so few rays scatter more than the many users of the test on channels of 3GPP.
    assert stated.min() > 1 / 3 and stated.max() < 3


def test_far_ahead_it_falls_to_zero_and_states_the_whole_power():
    grid, channel = moving()
    far = ofdm.ChannelEstimator().predict(grid[:12], [0.1, 1e4])
    power = channel[:12].abs().square().mean()
    assert far.channel.abs().square().mean() < 1e-3 * power
    assert 0.7 < far.error_variance.mean() / power < 1.4


def test_each_hop_has_its_own_history():
    grid, channel = moving(slots=26, resource_blocks=8)
    pilots = tg.nr.srs([0, 4], 8, range(26), n_id=1, c_srs=1, b_srs=1, spacing=30e3)
    received = (channel * pilots[:, :, None]).sum(1)
    received += 0.3 * torch.randn(received.shape, dtype=received.dtype, generator=seed(1))
    assert not pilots[0].any((0, 1)).view(2, -1).any(-1).all()
    ahead = ofdm.ChannelEstimator(ARRAY).predict(ofdm.Grid(received, pilots, 30e3, time=grid.time)[:24], grid.time[25])
    error, stated = scores(ahead, channel[25:])
    assert error < 0.05 and 1 / 2 < stated < 2


def test_units_clocks_batches_and_gradients():
    grid, estimator = moving()[0][:6], ofdm.ChannelEstimator(ARRAY)
    plain = estimator.predict(grid, 8 * SLOT)
    received = torch.stack([1e-6 * grid.received, grid.received]).requires_grad_()
    both = estimator.predict(changed(grid, received=received, time=grid.time + 86400), [86400 + 8 * SLOT])
    assert ofdm.nmse(1e6 * both.channel[0], plain.channel).max() < 1e-3
    torch.testing.assert_close(both.error_variance[1], plain.error_variance, rtol=0.1, atol=0)
    both.channel[1].abs().square().sum().backward()
    assert received.grad.isfinite().all() and received.grad[1].any() and not received.grad[0].any()


def test_one_slot_and_a_user_without_pilots():
    grid, channel = moving()
    received = grid.received - channel[:, 1] * grid.pilots[:, 1, None]
    grid = changed(grid, received=received, pilots=grid.pilots * torch.tensor([1, 0])[:, None, None])
    with pytest.warns(tg.EstimationWarning, match="silent_users"):
        ahead = ofdm.ChannelEstimator(ARRAY).predict(grid[0], [0, 1])
    assert ofdm.nmse(ahead[0], channel[:1])[0] < 0.5
    assert ahead.channel[1].abs().max() < 1e-3 and not ahead.channel[:, 1].any()


def test_a_stream_predicts_from_a_bounded_history_and_resumes():
    grid, channel = moving()
    online, resumed, sizes = ofdm.OnlineEstimator(ARRAY, history=8), ofdm.OnlineEstimator(ARRAY, history=8), []
    for call, slots in ((online.update, slice(8)), (online, slice(8, 12)), (online.posterior, 12)):
        call(grid[slots])
        torch.save(online.state_dict(), stored := io.BytesIO())
        sizes.append(stored.tell())
    assert max(sizes) < 1.02 * min(sizes)
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    ahead = online.predict(grid.time[14:16])
    assert torch.equal(ahead.channel, resumed.predict(grid.time[14:16]).channel)
    error, stated = scores(ahead, channel[14:16])
    assert (
        error < 1.3 * scores(ofdm.ChannelEstimator(ARRAY).predict(grid[5:13], grid.time[14:16]), channel[14:16])[0]
    ).all()
    assert stated.min() > 1 / 3 and stated.max() < 3

    # A clock that starts again starts the history again.
    online(grid[0])
    assert online.predict(grid.time[14]).channel.abs().square().mean() < 0.01


def test_a_stream_predicts_an_idle_user_by_its_identity():
    grid, channel = moving()
    online = ofdm.OnlineEstimator(ARRAY)
    online(changed(grid, user_ids=["a", "b"])[:10])
    received = grid.received - channel[:, 0] * grid.pilots[:, 0, None]
    online(changed(grid, received=received, pilots=grid.pilots[:, 1:], user_ids=["b"])[10])
    assert online.predict(grid.time[12]).channel.shape[1] == 1
    error = ofdm.nmse(online.predict(grid.time[12], ["b", "a"]), channel[12:13].flip(1))
    assert (error < ofdm.nmse(channel[9:10], channel[12:13]).flip(0) / 2).all()
    with pytest.raises(ValueError, match=r"known users, \['a', 'b'\]"):
        online.predict(grid.time[12], ["c"])


def test_missing_and_wrong_times_are_named():
    grid, estimator, online = moving()[0][:2], ofdm.ChannelEstimator(fast=True), ofdm.OnlineEstimator(fast=True)
    late = changed(grid, time=grid.time + 100)
    online(changed(grid, time=None))
    for call, message in (
        (lambda: estimator.predict(changed(grid, time=None), 1), "grid has no time"),
        (lambda: estimator.predict(changed(grid, time=0.0), 1), "rising order"),
        (lambda: online(changed(grid, time=[1, 0])), "rising order"),
        (lambda: online.predict(1), "No grid with a time"),
        (lambda: estimator.predict(late, 2e-3), "clock of grid.time"),
        (lambda: (online(late), online.predict(2e-3)), "clock of grid.time"),
        (lambda: online.predict([[101.0]]), "start of each slot"),
        (lambda: online.predict([]), "start of each slot"),
        (lambda: online.predict(math.nan), "time"),
        (lambda: ofdm.ChannelEstimator(filter=ofdm.LeastSquaresFilter()).predict(grid, 1), "needs an MMSEFilter"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_the_example_gains_downlink_rate(tmp_path):
    printed = script("scripts/predict.py", "--speeds", 30, "--drops", 1, "--out", tmp_path / "rates.png")
    _, true, predicted, held = map(float, printed.splitlines()[2].split())
    assert true > predicted > (true + held) / 2 and (tmp_path / "rates.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("case", "column", "most"), [("Each slot", 1, 0.05), ("Each 2.5 ms", 1, 0.05)])
def test_on_channels_of_3gpp(case, column, most):
    pytest.importorskip("sionna")
    from scripts.benchmarks import prediction

    error, stated, _, power = torch.cat([prediction.scores(prediction.CASES[case], x) for x in range(4)], -1)
    nmse, ratio = (error / power).mean(-1), stated.sum(-1) / error.sum(-1)
    assert nmse[column] < most and nmse.max() < 1.05
    assert ratio.min() > 1 / 2 and ratio.max() < 2


def test_a_user_whose_phase_jumps_gets_zero_and_a_warning():
    grid, channel = moving(doppler=10.0)
    turns = torch.exp(2j * torch.pi * torch.rand(20, 1, 1, 1, generator=seed(1)))
    received = grid.received + (turns - 1) * channel[:, 1] * grid.pilots[:, 1, None]
    with pytest.warns(tg.EstimationWarning, match=r"phase_jumps: users \[1\]"):
        ahead = ofdm.ChannelEstimator(ARRAY).predict(changed(grid, received=received)[:16], grid.time[17:18])
    assert ofdm.nmse(ahead, channel[17:18])[0] < 0.05 and not ahead.channel[:, 1].any()
    assert 0.7 < ahead.error_variance[:, 1].mean() / channel[:16, 1].abs().square().mean() < 1.3


@pytest.mark.parametrize("draw", range(3))
def test_sparse_soundings_of_a_few_clusters_are_not_taken_for_jumps(draw):
    grid, channel = moving(draw, 10, users=4, doppler=60.0, clusters=2, slot_interval=5)
    assert ofdm.nmse(ofdm.ChannelEstimator(ARRAY).predict(grid[:9], grid.time[9:]), channel[9:]).max() < 0.8


@cache
def sounded(**settings):
    """Every fifth of 62 slots, and the time and the channel of the last one."""
    grid, channel = moving(1, 63, snr_db=20.0, **settings)
    return grid[::5], grid.time[62:], channel[62:]


def predicted(grid, time, channel):
    return scores(ofdm.ChannelEstimator(ARRAY, fast=True).predict(grid, time), channel)


def test_a_missed_sounding_is_left_out():
    grid, time, channel = sounded(doppler=10.0)
    received = grid.received.clone()
    received[11] = 0.1 * torch.randn(received[0].shape, dtype=received.dtype, generator=seed(0))
    error, stated = predicted(changed(grid, received=received), time, channel)
    assert error < 1.5 * predicted(grid[[*range(11), 12]], time, channel)[0] and 1 / 3 < stated < 3


@pytest.mark.parametrize(
    "factor", [-1, 2, torch.exp(0.2j * torch.arange(24)), torch.exp(1j * torch.arange(8)).view(-1, 1, 1)]
)
@pytest.mark.filterwarnings("ignore:unexplained_pilots", "ignore:unmatched_slots")
def test_a_new_phase_power_timing_or_precoder_does_not_spoil_the_prediction(factor):
    grid, time, channel = sounded(doppler=10.0)
    received = torch.cat([grid.received[:11], factor * grid.received[11:]])
    error, stated = predicted(changed(grid, received=received), time, factor * channel)
    assert error < 0.01 and 1 / 3 < stated < 3


@pytest.mark.parametrize(("doppler", "soundings"), [(97.0, 13), (10.0, 4)])
def test_a_jump_of_the_phase_is_found_in_a_fast_user_and_in_few_soundings(doppler, soundings):
    grid, time, channel = sounded(doppler=doppler)
    grid = grid[-soundings:]
    received = torch.cat([grid.received[:-2], 1j * grid.received[-2:]])
    assert predicted(changed(grid, received=received), time, 1j * channel)[0] < 2 * predicted(grid, time, channel)[0]


def test_the_data_show_that_a_few_soundings_are_too_sparse():
    grid, channel = moving(0, 33, snr_db=20.0, doppler=800.0)
    assert predicted(grid[::10], grid.time[32:], channel[32:])[0] < 1.05


def test_the_data_decide_between_the_aliases_of_an_offset():
    grid, time, channel = sounded(doppler=0.0)

    def turn(starts):
        return torch.exp(2j * math.pi * 210 * (starts[:, None] + SLOT / 14 * torch.arange(14)))[:, None, :, None]

    grid, channel = changed(grid, received=grid.received * turn(grid.time).cfloat()), channel * turn(time)
    online = ofdm.OnlineEstimator(ARRAY, fast=True)
    for slots in (slice(6), slice(6, None)):
        online.update(changed(grid, user_ids=[4, 7])[slots])
    assert predicted(grid, time, channel)[0] < 0.002 and scores(online.predict(time), channel)[0] < 0.002


@pytest.mark.parametrize("data", [True, False])
def test_soundings_that_are_too_sparse_predict_no_worse_than_zero(data):
    grid, channel = moving(1, 78, snr_db=20.0, doppler=389.0)
    sparse = changed(grid, received=grid.received * (grid.reserved[:, None] | data))[::5]
    error, stated = predicted(sparse, grid.time[77:], channel[77:])
    assert error < 1.05 and 1 / 3 < stated < 3


def test_a_million_times_are_refused(monkeypatch):
    monkeypatch.setattr(tg.core.memory, "available", lambda: 64e9)
    with pytest.raises(ValueError, match="times = 1,000,000"):
        ofdm.ChannelEstimator(fast=True).predict(moving()[0][:2], SLOT * torch.arange(10**6).double())
