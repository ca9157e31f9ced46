"""The cell-free book's scattering model, partial MMSE and downlink powers, against its formulas in plain loops."""

import numpy as np
import pytest
import scipy.integrate
import torch

import torchgevd as tg
from tests.support import DOUBLE, assert_close, seed
from tests.test_networks import dense, known_estimate, points
from torchgevd import network
from torchgevd.linalg.parts import parts_of_at_most


def sparse(draw=0, **settings):
    """A network so wide that some users share no access point."""
    return points(**{"stations": 12, "users": 9, "pilots": 2, "side": 700.0, "generator": seed(draw)} | settings)


@pytest.mark.parametrize("array", [tg.LinearArray(4), tg.LinearArray(4, 0.8), tg.PlanarArray(1, 4)])
def test_exact_scattering_is_the_integral_over_both_angles(array):
    user, height, spreads = 40 * torch.randn(2, generator=seed(0)).double().numpy(), 10, np.radians([15, 8])
    settings = {"height": height, "spread": 15.0, "elevation_spread": 8.0}
    exact = network.Layout([[0, 0]], user[None], array, scattering="exact", **settings).covariances()[0, 0]
    azimuth, elevation = np.arctan2(user[1], user[0]), np.arctan(height / np.hypot(*user))

    def ray(offsets):
        across, up = (offsets * spreads).T
        sine = np.sin(azimuth + across) * np.cos(elevation + up)
        phase = 2 * np.pi * array.spacings[1] * np.arange(4) * sine[:, None]
        return np.stack([np.cos(phase), np.sin(phase)], -1) * np.exp(-(offsets**2).sum(-1) / 2)[:, None, None]

    integral = scipy.integrate.cubature(ray, [-8, -8], [8, 8], atol=1e-8).estimate / (2 * np.pi)
    assert_close(exact[:, 0] / exact[0, 0], integral @ [1, 1j], 1e-6)
    approximate = network.Layout([[0, 0]], user[None], array, **settings).covariances()[0, 0]
    assert 1e-3 < (approximate - exact).norm() / exact.norm() < 0.3


@pytest.mark.parametrize("settings", [{"tracked": "all"}, {"tracked": 5, "schedule": "random"}])
def test_partial_mmse_counts_the_users_who_share_an_access_point(settings):
    drop = sparse(power=torch.linspace(20, 100, 9), **settings)
    (sent, known, estimate), power = known_estimate(drop, 6), drop.uplink.power
    gains = dense(sent, estimate.channel) * power.sqrt()[:, None]
    errors = dense(sent, estimate.error_covariance()) * power[:, None, None]
    with parts_of_at_most(4):
        combiner = network.PartialMMSECombiner()(sent, known, estimate)
    ours, counts = dense(sent, combiner), []
    for user, cluster in enumerate(sent.serving.T):
        counted, stacked = sent.serving[cluster].any(0), gains[cluster, 3].transpose(0, 1).flatten(1)
        rest = known.background[cluster] + errors[cluster, 3][:, counted].sum(1)
        matrix = stacked[counted].mT @ stacked[counted].conj() + torch.block_diag(*rest)
        assert_close(ours[cluster, 3, user].flatten(), torch.linalg.solve(matrix, stacked[user]))
        assert not ours[~cluster, :, user].any()
        counts.append(int(counted.sum()))
    assert min(counts) < max(counts) < 9
    found = network.scores(drop, sent, ["partial MMSE"])["partial MMSE"]
    assert_close(found.uplink, network.uplink_rates(combiner, sent, "genie"))


def sent_powers(precoder, sent):
    return dense(sent, precoder).abs().square().sum(-1).mean(1)


@pytest.mark.parametrize("draw", range(3))
def test_the_power_rules_are_the_books_and_hold_each_station_to_its_limit(draw):
    drop = sparse(draw, tracked="all")
    (sent, known, estimate), serving, gain = known_estimate(drop), drop.serving, drop.channel[..., 0, 0].real
    combiner = network.PartialMMSECombiner()(sent, known, estimate)
    local = sent_powers(network.limited_precoder(estimate.channel, sent, drop.gain, 200, central=False), sent)
    for station, served in enumerate(serving):
        assert_close(local[station, served], 200 * gain[station, served].sqrt() / gain[station, served].sqrt().sum())
    central = sent_powers(network.limited_precoder(combiner, sent, drop.gain, 200, central=True), sent)
    share = sent_powers(combiner, sent) / sent_powers(combiner, sent).sum(0)
    peak, strength = share.amax(0), torch.stack([gain[cluster, user].sum() for user, cluster in enumerate(serving.T)])
    for user, cluster in enumerate(serving.T):
        busiest = max((peak[served] / strength[served]).sqrt().sum() for served in serving[cluster])
        assert_close(central[:, user], share[:, user] * 200 / (strength[user] * peak[user]).sqrt() / busiest)
    assert not local[~serving].any() and not central[~serving].any()
    limits = 1 + 300 * torch.rand(12, generator=seed(draw)).double()
    for together in (False, True):
        used = sent_powers(network.limited_precoder(combiner, sent, drop.gain, limits, central=together), sent).sum(1)
        assert (used <= limits * (1 + 1e-9)).all()


def test_scores_use_the_power_rules():
    drop = sparse(tracked="all", station_power=200.0)
    sent, known, estimate = known_estimate(drop)
    combiners = {
        "central MMSE": network.CentralMMSECombiner()(sent, known, estimate),
        "partial MMSE": network.PartialMMSECombiner()(sent, known, estimate),
        "local MMSE": tg.MMSECombiner()(sent.blocks, known, estimate),
        "MR": estimate.channel,
    }
    found, unlimited = (network.scores(x, sent, list(combiners)) for x in (drop, drop.replace(station_power=None)))
    for index, (name, combiner) in enumerate(combiners.items()):
        precoder = network.limited_precoder(combiner, sent, drop.gain, 200.0, central=index < 2)
        assert_close(found[name].downlink, network.downlink_rates(precoder, sent), 1e-7)
        assert_close(found[name].uplink, unlimited[name].uplink)


def test_the_closed_form_of_mr_holds_for_the_books_network():
    drop = points(antennas=3, station_power=200.0, scattering="exact")
    sent = drop.sample(20_000, seed(0), data=False)
    precoder = network.limited_precoder(
        tg.MMSEFilter()(sent.blocks, drop.covariances), sent, drop.gain, 200.0, central=False
    )
    assert_close(network.downlink_rates(precoder, sent), drop.closed_form()[1], 0.03)


def test_the_books_rates_are_differentiable():
    drop = sparse(tracked="all", scattering="exact", stations=5, users=4)

    def rates(limit, users):
        changed = drop.moved(users=users).replace(station_power=limit)
        sent = changed.sample(6, seed(0), dtype=DOUBLE, data=False)
        found = network.scores(changed, sent, ["partial MMSE", "local MMSE"])
        return torch.cat([x for scores in (*found.values(), changed.closed_form()) for x in scores])

    inputs = [x.double().clone().requires_grad_() for x in (torch.linspace(100, 200, 5), drop.layout.users)]
    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True, atol=1e-6)
