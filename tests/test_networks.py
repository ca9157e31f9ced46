"""Whole networks: the simulator, the combiners and the rates."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchgevd as tg
from tests import oracle
from tests.support import DOUBLE, assert_close, script, seed
from torchgevd import network
from torchgevd.core import memory
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.network import access, real_line
from torchgevd.simulation import geometry


def cells(**settings):
    return tg.Deployment.cellular(**{"cells": 4, "users": 2, "antennas": 6} | settings)


def points(**settings):
    return tg.Deployment.cell_free(**{"stations": 9, "users": 6, "antennas": 2, "pilots": 3, "side": 300.0} | settings)


def known_estimate(deployment, blocks=20):
    sent = deployment.sample(blocks, seed(0), dtype=DOUBLE, data=False)
    return sent, deployment.covariances, tg.ImprovedMMSEFilter().posterior(sent.blocks, deployment.covariances)


class OnlySmallTensors(TorchFunctionMode):
    """Fails at the first result of more than a few million entries."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert not isinstance(result, torch.Tensor) or result.numel() < 2**22
        return result


def test_the_cellular_layout_is_the_books():
    drop = tg.Deployment.cellular(antennas=4, reuse=2, generator=seed(1))
    layout, home = drop.layout, torch.arange(160) // 10
    copies = torch.cartesian_prod(*[torch.tensor([-1000.0, 0, 1000])] * 2)
    offsets = layout.users[None, :, None] - (layout.stations[:, None, None] + copies)
    offset = offsets.take_along_dim(offsets.norm(dim=-1, keepdim=True).argmin(2, keepdim=True), 2)[:, :, 0]
    gain = 10 ** ((-35.3 - 37.6 * offset.norm(dim=-1).log10() + layout.shadowing_db + 93.99) / 10)
    angle = torch.view_as_complex(offset).angle()
    third = gain * torch.exp(3j * torch.pi * angle.sin() - (np.radians(10) * 3 * torch.pi * angle.cos()) ** 2 / 2)
    assert_close(drop.channel[..., 3, 0] / gain, third / gain)
    own = offset[home, torch.arange(160)]
    assert torch.equal(gain.argmax(0), home) and own.norm(dim=-1).min() >= 35 and own.abs().max() <= 125
    assert drop.uplink.pilots == 20 and (drop.uplink.assignment[::10] // 10).tolist() == [0, 1, 0, 1, 1, 0, 1, 0] * 2
    assert access.reuse_groups(16, 4, None).tolist() == [0, 1, 0, 1, 2, 3, 2, 3] * 2


def test_cell_free_pilots_and_clusters():
    gain = torch.tensor([[9.0, 1, 8, 2], [1, 7, 0.5, 6]])
    assignment = access.least_contaminated(gain, 2)
    assert assignment.tolist() == [0, 1, 1, 0]
    assert access.clusters(gain, assignment).int().tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]]
    drop = tg.Deployment.cell_free(stations=2000, users=30, side=60.0)
    near = torch.cdist(drop.layout.users, drop.layout.users)
    measured = drop.layout.shadowing_db.T.cov() / 16
    assert (measured - 2 ** (-near / 9))[near < 30].abs().max() < 0.15 and drop.serving.sum(1).min() == 10


@pytest.mark.parametrize("drop", [cells(), cells(array=tg.PlanarArray(2, 3)), tg.Deployment(cells().channel)])
def test_all_stations_hear_one_transmission_through_channels_of_their_covariances(drop):
    drop = drop.replace(noise=0.0, data_samples=3, schedule="random", tracked="all", power=torch.arange(1.0, 9))
    sent = drop.sample(3000, seed(0), dtype=DOUBLE)
    gains, blocks = (sent.channel * sent.blocks.power.sqrt()[:, None, :, None]).mT, sent.blocks
    assert_close(blocks.pilot, gains @ blocks.codebook[blocks.pilot_index])
    assert_close(blocks.data, gains @ sent.symbols[:, sent.users].transpose(0, 1))
    sample = torch.einsum("ltma,ltmb->lmab", sent.channels, sent.channels.conj()) / 3000
    assert ((sample - drop.channel).abs().amax((-2, -1)) < 0.1 * drop.channel.abs().amax((-2, -1))).all()


@pytest.mark.parametrize("schedule", ["fixed", "random", "orthogonal"])
@pytest.mark.parametrize("tracked", [None, 3, "all"])
def test_a_scenario_is_the_view_from_one_station(schedule, tracked):
    drop = cells(schedule=schedule, tracked=tracked, reuse=2, power=torch.arange(1.0, 9) * 20)
    (sent, known, estimate), view = known_estimate(drop), drop.scenario(2)
    for filter in (tg.ImprovedMMSEFilter(), tg.MMSEFilter()):
        assert_close(filter(sent.blocks, known)[2], filter(sent.blocks, view.covariances)[2])
    assert_close(estimate.channel, tg.ImprovedMMSEFilter()(sent.blocks, known))
    assert_close(
        estimate.error_covariance()[:, :1], tg.ImprovedMMSEFilter().posterior(sent.blocks[:1], known).error_covariance()
    )
    if tracked is None:
        assert_close(drop.closed_form()[0][drop.users[2]], view.spectral_efficiency())


@pytest.mark.parametrize("reuse", [1, 2])
def test_the_books_rates_are_those_of_plain_loops(reuse):
    drop = cells(reuse=reuse, tracked="all")
    ours = network.scores(drop, drop.sample(1500, seed(0), data=False), bound="estimates")
    arrays = drop.channel.numpy(), drop.uplink.assignment.numpy()
    for name, rates in oracle.cellular_rates(*arrays, 100, 2 * reuse, 500, np.random.default_rng(0)).items():
        share = 1 - 2 * reuse / 200
        assert [x.sum().item() / 4 / share for x in ours[name][:2]] == pytest.approx(rates, rel=0.04)


@pytest.mark.parametrize("make", [cells, points])
@pytest.mark.parametrize("settings", [{}, {"schedule": "random"}, {"schedule": "orthogonal"}])
def test_the_closed_forms_of_mr_agree_with_simulation(make, settings):
    drop = make(**settings)
    drop = drop.replace(power=torch.linspace(30, 100, drop.serving.shape[1]))
    sent = drop.sample(20_000, seed(0), data=False)
    combiner, (up, down) = tg.MMSEFilter()(sent.blocks, drop.covariances), drop.closed_form()
    assert_close(network.uplink_rates(combiner, sent), up, 0.03)
    assert_close(network.downlink_rates(network.precoder(combiner, sent, normalize="average"), sent), down, 0.03)


def dense(sent, values):
    """Values (L, T, K, ...) of the tracked users, at their places among all users."""
    dense = values.new_zeros(*values.shape[:2], sent.serving.shape[1], *values.shape[3:])
    for station, users in enumerate(sent.users):
        dense[station][:, users] = values[station]
    return dense


@pytest.mark.parametrize("settings", [{"tracked": "all"}, {"schedule": "random"}])
def test_cluster_combiners_are_the_books_formulas(settings):
    sent, known, estimate = known_estimate(points(**settings))
    gains, rest = (
        10 * dense(sent, estimate.channel),
        known.background[:, None] + 100 * estimate.error_covariance().sum(2),
    )
    with parts_of_at_most(4):
        central, weighted = (
            dense(sent, x()(sent, known, estimate)) for x in (network.CentralMMSECombiner, network.LocalMMSECombiner)
        )
    local = dense(sent, tg.MMSECombiner()(sent.blocks, known, estimate))
    for user, cluster in enumerate(sent.serving.T):
        stacked = gains[cluster, 3].transpose(0, 1).flatten(1)
        matrix = stacked.mT @ stacked.conj() + torch.block_diag(*rest[cluster, 3])
        assert_close(central[cluster, 3, user].flatten(), torch.linalg.solve(matrix, stacked[user]))
        vectors = local[cluster, :, user]
        heard = torch.einsum("ltn,ltmn->ltm", vectors.conj(), gains[cluster])
        power = heard.abs().square().sum(-1) + torch.einsum("lta,ltab,ltb->lt", vectors.conj(), rest[cluster], vectors)
        mean = heard.mean(1)
        weights = torch.linalg.solve((mean @ mean.mH).fill_diagonal_(0) + power.mean(1).diag(), mean[:, user])
        assert_close(weighted[cluster, :, user], vectors * weights[:, None, None], 1e-6)
        assert not central[~cluster, :, user].any() and not weighted[~cluster, :, user].any()


def test_scores_are_those_of_the_modules():
    drop = points(tracked=4)
    sent, known, estimate = known_estimate(drop)
    found = network.scores(drop, sent, network.CELL_FREE)
    for name, module, bound in (
        ("central", network.CentralMMSECombiner, "genie"),
        ("local", network.LocalMMSECombiner, "uatf"),
    ):
        combiner, (up, down, _) = module()(sent, known, estimate), found[f"{name} MMSE"]
        assert_close(up, network.uplink_rates(combiner, sent, bound))
        assert_close(down, network.downlink_rates(network.precoder(combiner, sent, normalize="average"), sent))
    drop = cells()
    sent, known, estimate = known_estimate(drop)
    found = network.scores(drop, sent)
    for name, module in {"S-MMSE": tg.MMSECombiner(), "RZF": tg.RZFCombiner(1.0), "MR": tg.MRCombiner()}.items():
        assert_close(found[name].uplink, network.uplink_rates(module(sent.blocks, known, estimate), sent, "genie"))
    assert_close(found["MR"].nmse, tg.nmse(estimate, sent.channel).flatten())


def test_the_data_win_back_most_of_what_random_pilots_cost():
    book = cells(users=4, antennas=32)
    hopping, estimator = (
        book.replace(schedule="random"),
        tg.ChannelEstimator(tg.DataAidedCovariance(), tg.DataAidedFilter()),
    )
    sent = hopping.sample(60, seed(0))
    learnt = network.scores(hopping, sent, ["M-MMSE", "S-MMSE"], estimator, hopping.sample(100, seed(1)))
    fixed = network.scores(book, book.sample(60, seed(0)), ["S-MMSE"])["S-MMSE"]
    assert learnt["M-MMSE"].uplink.sum() > max(0.95 * fixed.uplink.sum(), 1.05 * learnt["S-MMSE"].uplink.sum())


def test_scores_do_not_depend_on_how_the_work_is_cut():
    drop = points(tracked=4, schedule="random")
    sent = drop.sample(9, seed(0), dtype=DOUBLE)
    whole = network.scores(drop, sent, network.COMBINERS)
    with parts_of_at_most(2):
        for name, scores in network.scores(drop, sent, network.COMBINERS).items():
            assert_close(torch.stack(scores), torch.stack(whole[name]))


class PlainFilter(tg.ImprovedMMSEFilter):
    """The same filter, for which `scores` has no fast path."""


@pytest.mark.parametrize(
    "settings",
    [
        {"tracked": "all", "reuse": 2},
        {"tracked": 3, "antennas": 7, "noise": 3.0, "scattering": "exact", "power": torch.arange(1.0, 9) * 20},
        {"antennas": 1, "assignment": [2, 0, 0, 2, 2, 2, 0, 0], "pilots": 3},
    ],
)
def test_real_covariances_give_a_line_the_same_scores_and_gradients(settings, monkeypatch):
    monkeypatch.setattr(real_line, "LEAST_ENTRIES", 0)
    monkeypatch.setattr(real_line, "real_form", spy := Mock(wraps=real_line.real_form))
    drop, results = cells(**settings), []
    for filter in (PlainFilter(), None):
        assert not spy.called
        inputs = [x.clone().requires_grad_() for x in (drop.uplink.power, drop.layout.users)]
        moved = drop.moved(users=inputs[1]).replace(power=inputs[0])
        with parts_of_at_most(3):
            found = network.scores(moved, moved.sample(9, seed(0), dtype=DOUBLE), estimator=filter)
            values = torch.cat([x for scores in found.values() for x in scores])
            results.append([values, *torch.autograd.grad(values.sum(), inputs)])
    assert spy.called
    for plain, fast in zip(*results, strict=True):
        assert_close(fast, plain, 1e-7)


@pytest.mark.parametrize(
    "settings",
    [
        {"schedule": "random"},
        {"noise": 0.0},
        {"noise": torch.arange(1.0, 7).diag()},
        {"noise": torch.eye(6, requires_grad=True)},
    ],
)
def test_real_covariances_need_fixed_pilots_and_white_noise(settings):
    assert not real_line.applies((drop := cells(**settings)).channel[..., 0], drop.uplink)


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda drop: cells(generator=seed(1)), "channels"),
        (lambda drop: cells(spread=11.0), "channels"),
        (lambda drop: drop.moved(users=drop.layout.users + torch.eye(8, 2) / 10), "channels"),
        (lambda drop: tg.Deployment(drop.channel.conj(), **drop._settings), "channels"),
        (lambda drop: cells(antennas=5), "sizes"),
        (lambda drop: drop.replace(power=50.0), "power"),
        (lambda drop: drop.replace(noise=2.0), "noise"),
        (lambda drop: drop.replace(schedule="random"), "schedule"),
        (lambda drop: drop.replace(schedule="orthogonal"), "schedule"),
        (lambda drop: drop.replace(assignment=[1, 0] + [0, 1] * 3), "schedule"),
        (lambda drop: drop.replace(serving=[1, 1, 0, 0, 2, 2, 3, 3]), "serving"),
        (lambda drop: drop.replace(data_samples=9), "data_samples"),
        (lambda drop: cells(reuse=2), "pilots"),
    ],
)
def test_scores_refuse_a_sample_of_another_deployment(other, difference):
    drop = cells()
    for ours, theirs in ((drop, other(drop)), (other(drop), drop)):
        with pytest.raises(
            ValueError, match=f"test is a sample of another deployment, which differs in its {difference}"
        ):
            network.scores(ours, theirs.sample(4, seed(0)))


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_scores_take_the_samples_of_an_equal_deployment_and_a_fit_on_other_pilots():
    drop, estimator = cells(), tg.ChannelEstimator(tg.GEVDCovariance())
    sent = cells(tracked="all").sample(4, seed(0), dtype=DOUBLE).to(torch.complex64)
    train = drop.replace(schedule="random", power=50.0).sample(30, seed(1))
    assert network.scores(drop, sent, "MR", estimator, train)["MR"].uplink.sum() > 0
    with pytest.raises(ValueError, match="train is a sample of another deployment"):
        network.scores(drop, sent, "MR", estimator, cells(schedule="random", generator=seed(1)).sample(30))


@pytest.mark.parametrize("across", [2, 7])
@pytest.mark.parametrize(("exponent", "shadowing"), [(0.0, 0.0), (0.0, 8.0), (0.01, 30.0), (1e-18, 0.0), (3.76, 1e-20)])
def test_a_drop_ends_however_little_distance_counts(across, exponent, shadowing):
    drop = cells(cells=across**2, users=10, antennas=1, exponent=exponent, shadowing_db=shadowing)
    assert torch.equal((drop.gain * drop.serving).sum(0), drop.gain.amax(0))
    assert drop.layout.shadowing_db.std() == pytest.approx(shadowing, rel=0.15)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tg.Deployment.cellular(cells=10**4),
        lambda: tg.Deployment.cellular(cells=10**4, antennas=1),
        lambda: tg.Deployment.cellular(cells=1, users=10**10, antennas=1),
        lambda: tg.Deployment.cell_free(stations=2, users=10**5),
        lambda: tg.Deployment.cell_free(stations=10**10, users=1),
        lambda: tg.Deployment.cell_free(antennas=10**4),
        lambda: network.Layout(torch.ones(10**5, 2), torch.zeros(10**5, 2), tg.LinearArray(1)).decibels(),
        lambda: tg.Deployment(torch.ones(1, 10**5, 1, 1)).closed_form(),
        lambda: tg.Deployment(torch.ones(1, 10**5, 1, 1), schedule="fixed").covariances,
        lambda: network.uplink_rates((x := tg.Deployment(torch.ones(1, 10**5, 1, 1)).sample(1, data=False)).channel, x),
        lambda: tg.Scenario(torch.ones(10**5, 1, 1)).nmse(),
    ],
)
def test_a_network_that_cannot_fit_is_refused_before_it_is_allocated(make, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**33)
    with pytest.raises(ValueError, match="GB of memory"), OnlySmallTensors():
        make()


def test_both_simulators_give_one_station_the_same_path_loss_and_directions():
    paper = tg.Scenario.paper(antennas=4, users=3, cells=1, spread=0.0).covariances.channel
    ring = network.Layout([[0, 0]], geometry.ring(3, None), tg.LinearArray(4), gain_db=78.7, noise_dbm=0.0, spread=0.0)
    assert_close(ring.covariances()[0], paper)


def test_pilots_survive_other_settings():
    drop = cells(reuse=4)
    for other in (drop, drop.replace(pilots=8), drop.replace(codebook=drop.uplink.codebook), cells(pilots=8)):
        assert other.uplink.assignment.tolist() == list(range(8))
    given = points(assignment=[0, 0, 0, 0, 1, 2])
    assert given.uplink.assignment.tolist() == [0, 0, 0, 0, 1, 2] and given.serving[:, 4:].all()
    moved = points().moved(users=points().layout.users)
    assert torch.equal(*(x.replace(pilots=2).uplink.assignment for x in (moved, points())))
    assert (
        network.scores(drop.replace(noise=0.0), drop.replace(noise=0.0).sample(8, seed(0)), "RZF")["RZF"].uplink.min()
        > 0
    )


@pytest.mark.parametrize("users", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_strong_user_does_not_make_the_data_hurt_a_weak_one(users):
    drop = cells(antennas=8, users=users, reuse=4)
    sent, filters = drop.sample(100, seed(0)), (tg.DataAidedFilter(), tg.ImprovedMMSEFilter())
    aided, plain = (tg.nmse(x(sent.blocks, drop.covariances), sent.channel) for x in filters)
    assert (aided < 1.03 * plain).all()


def test_the_data_help_in_cells_whose_users_are_tens_of_decibels_apart():
    gains = []
    for number in range(3):
        drop = cells(users=10, antennas=64, schedule="random", generator=seed(number))
        sent, filters = drop.sample(20, seed(0)), (tg.DataAidedFilter(), tg.ImprovedMMSEFilter())
        aided, plain = (tg.nmse(x(sent.blocks, drop.covariances), sent.channel) for x in filters)
        gains.append(aided / plain)
    assert torch.stack(gains).log().mean().exp() == pytest.approx(0.40, rel=0.1)


@pytest.mark.parametrize(("make", "combiners"), [(cells, network.CELLULAR), (points, network.CELL_FREE)])
def test_rates_are_differentiable_in_powers_and_positions(make, combiners):
    drop = make(tracked="all", antennas=2)

    def rates(power, users, stations):
        changed = drop.moved(users=users, stations=stations).replace(power=power)
        found = network.scores(changed, changed.sample(8, seed(0), dtype=DOUBLE, data=False), combiners)
        return torch.cat([x for scores in (*found.values(), changed.closed_form()) for x in scores])

    inputs = [x.clone().requires_grad_() for x in (drop.uplink.power, drop.layout.users, drop.layout.stations)]
    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True, atol=1e-6)


def test_it_moves_to_a_device_and_makes_nothing_on_the_default_one():
    drop = points()
    moved = drop.to("cpu")
    with torch.device("meta"):
        sent = moved.replace(tracked=4).sample(8, seed(0))
        found = network.scores(moved, sent, network.COMBINERS)
    assert all(x.isfinite().all() for scores in found.values() for x in scores)
    assert all(x.is_meta for x in tree_leaves(sent.to("meta"))) and sent.to(torch.float64).blocks.data.dtype == DOUBLE
    far = tg.Deployment(drop.channel).to("meta")
    assert all(x.is_meta for part in (far, far.uplink) for x in vars(part).values() if isinstance(x, torch.Tensor))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tg.Deployment.cellular(antennas=2, reuse=3), "reuse is 3, which cannot tile 4×4 cells.*1, 2, 4, 16"),
        (lambda: cells(cells=9, reuse=2), "reuse is 2, which cannot tile 3×3 cells.*one of 1, 9"),
        (lambda: cells(cells=7), "a square grid needs a square number"),
        (lambda: cells(reuse=2, pilots=5), "reuse is given beside pilots"),
        (lambda: cells(serving=[0, 0, 1, 1, 2, -1, 3, 4]), r"Users \[5, 7\] are served by no station"),
        (
            lambda: tg.Deployment(cells().channel * (torch.arange(8) != 2)[:, None, None]),
            r"Users \[2\] are served by no",
        ),
        (lambda: cells(assignment=[5] * 8), "it needs a pilot from 0 to 1"),
        (lambda: points(side="far"), "side is 'far'; it needs a finite number"),
        (lambda: network.scores(cells(), cells().sample(4).view(cells().users.roll(1, 0))), "the served ones first"),
        (lambda: cells(shadowing_db=1e5), "A gain is too large"),
        (lambda: cells(scattering="rough"), "scattering is 'rough'"),
        (lambda: points(station_power=-1), "station_power is -1"),
        (
            lambda: network.limited_precoder((x := cells().sample(4)).channel, x, [1.0], 1.0, central=True),
            r"gain has shape \(1,\); it needs \(L, M\)",
        ),
        (lambda: cells(activity=0.5), "activity is not a setting here"),
        (lambda: tg.Deployment(network.Layout([[0, 0]], [[0, 0]], tg.LinearArray(2))), "User 0 stands on station 0"),
        (lambda: network.scores(cells(), cells().sample(4), bound="estimates"), "needs known statistics and tracked"),
        (lambda: network.uplink_rates(torch.ones(4, 3, 2, 6), cells().sample(4)), r"it needs \(L, T, K, N\)"),
        (lambda: cells().sample(4).view(torch.zeros(4, 2, dtype=torch.int64)), "users is out of range or repeats"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_the_example_scripts():
    lines = script("scripts/cellular.py", "--cells", 4, "--antennas", 4).splitlines()
    known, learnt = (float(line.partition(": ")[2].split()[0]) for line in lines)
    assert known > learnt > known / 2
    printed = script("scripts/cell_free.py", "--stations", 12, "--users", 12, "--steps", 8).splitlines()
    before, after = (float(line.split()[-2]) for line in printed if "local" in line)
    assert after > before


@pytest.mark.filterwarnings("ignore:weak_users")
@pytest.mark.parametrize(("blocks", "draw", "most"), [(200, 0, 1.5), (400, 4, 1.2)], ids=["no slot idle", "some idle"])
def test_the_default_serves_a_station_that_tracks_several_orthogonal_cells(blocks, draw, most):
    network = tg.Deployment.cellular(cells=4, users=5, antennas=16, schedule="orthogonal", pilots=6, tracked="all")
    train, test = network.sample(blocks, seed(draw)), network.sample(100, seed(1))
    learnt, known = (
        tg.nmse(tg.ImprovedMMSEFilter()(test.blocks, fit), test.channel)[:, :5]
        for fit in (tg.AutoCovariance()(train.blocks), network.covariances)
    )
    assert learnt.mean() < most * known.mean() and learnt.max() < 2 * known.max()
