"""What the wideband modules promise for any input."""

import warnings

import pytest
import torch

import torchgevd as tg
from tests.support import DOUBLE, assert_close, normal, seed, stacked
from torchgevd import ofdm
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.ofdm.fit import rounds
from torchgevd.ofdm.tuning import Tuning

SMALL = tg.WidebandScenario(
    array=tg.PlanarArray(1, 2, 2), resource_blocks=2, additional_position=1, doppler=200.0, snr_db=10.0
)
EITHER = pytest.mark.parametrize("array", [SMALL.array, None], ids=["array", "no array"])


def draw(slots=2, number=0, scenario=SMALL):
    return scenario.sample(slots, seed(number), dtype=DOUBLE)


def changed(grid, **fields):
    return ofdm.Grid(**vars(grid) | fields)


@EITHER
def test_stations_of_a_batch_are_independent(array):
    grids = [draw(number=0).grid, draw(scenario=SMALL.replace(additional_position=0, snr_db=20.0)).grid]
    estimator = ofdm.ChannelEstimator(array)
    together = estimator.posterior(stacked(grids))
    assert_close(together.error_variance[0], estimator.posterior(grids[0]).error_variance, 1e-5)
    for index, grid in enumerate(grids):
        alone = estimator.posterior(grid)
        assert_close(together.channel[index], alone.channel, 1e-5)
        assert_close(together.interference[index], alone.interference, 1e-5)


@EITHER
def test_units_and_powers_change_nothing_in_single_precision(array):
    grid, power = draw().grid.to(torch.float32), torch.tensor([1e-6, 1.0, 1e3, 1j])[:, None, None]
    usual = ofdm.ChannelEstimator(array).posterior(grid)
    scaled = ofdm.ChannelEstimator(array).posterior(
        changed(grid, received=grid.received * 1e-9, pilots=grid.pilots * power)
    )
    assert scaled.channel.dtype == torch.complex64 and scaled.error_variance.dtype == torch.float32
    assert_close(scaled.channel * 1e9 * power[..., None], usual.channel, 2e-2)
    assert_close(scaled.interference * 1e18, usual.interference, 2e-2)


def test_the_data_are_not_looked_at_and_slots_are_filtered_alone():
    grid = draw(3).grid
    fit = ofdm.LikelihoodCovariance()(grid)
    usual = ofdm.MMSEFilter().posterior(grid, fit)
    assert_close(ofdm.MMSEFilter().posterior(grid[1], fit).error_variance, usual[1].error_variance, 1e-6)
    silent = changed(grid, received=grid.received * grid.reserved[:, None])
    with parts_of_at_most(1):
        assert_close(ofdm.ChannelEstimator()(silent), usual.channel, 1e-6)


@EITHER
@pytest.mark.parametrize("name", ["received", "pilots"])
def test_the_gradient_is_that_of_finite_differences(array, name):
    grid, channel = draw()
    start = getattr(grid, name).clone().requires_grad_()
    direction = normal(*start.shape, generator=seed(1)) * (start != 0)

    def loss(x):
        estimate = ofdm.ChannelEstimator(array).posterior(changed(grid, **{name: x}))
        return torch.stack(
            [ofdm.nmse(estimate, channel).sum(), estimate.error_variance.mean(), estimate.interference.abs().mean()]
        )

    with torch.no_grad():
        expected = (loss(start + 1e-6 * direction) - loss(start - 1e-6 * direction)) / 2e-6
    for value, slope in zip(loss(start), expected, strict=True):
        (gradient,) = torch.autograd.grad(value, start, retain_graph=True)
        assert_close((gradient.conj() * direction).real.sum(), slope, 1e-3)


def test_the_backward_pass_keeps_no_step_of_the_solver(monkeypatch):
    for name, value in ("MOVED", -1), ("RISEN", float("inf")):
        monkeypatch.setattr(rounds, name, value)
    grid, kept, gradients = draw(1).grid, [], []
    for steps in (1, 200):
        estimator, sizes, received = ofdm.ChannelEstimator(), [], grid.received.clone().requires_grad_()
        # With the same rounds, the two differ in the steps of the solver, and in a few of the paths that they find.
        estimator.covariance.tuning = estimator.filter.tuning = Tuning(most_steps=steps, most_rounds=1)
        hooks = torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(1) or x, lambda x: x)
        with hooks, warnings.catch_warnings(record=True, action="always") as caught:
            loss = estimator(changed(grid, received=received)).abs().square().sum()
        assert ("not_converged" in [x.message.name for x in caught]) == (steps == 1)
        kept.append(len(sizes)), gradients.append(torch.autograd.grad(loss, received)[0])
    assert (
        kept[1] == pytest.approx(kept[0], rel=0.02) and gradients[1].isfinite().all() and not torch.allclose(*gradients)
    )


@EITHER
def test_it_stays_on_the_inputs_device_and_leaves_the_global_generator_alone(array):
    grid, state = draw().grid, torch.get_rng_state()
    estimate = ofdm.ChannelEstimator(array).posterior(grid.to("meta"))
    assert all(x.is_meta for x in vars(estimate).values()) and estimate.channel.shape == (2, 4, 4, 14, 24)
    ofdm.ChannelEstimator(array).posterior(grid)
    assert torch.equal(state, torch.get_rng_state())


@EITHER
def test_silence_gives_zeros_and_a_warning(array):
    grid = draw().grid
    absent = changed(grid, pilots=grid.pilots * torch.tensor([1, 0, 1, 1])[:, None, None])
    absent.received.requires_grad_()
    with pytest.warns(tg.EstimationWarning, match=r"silent_users: users \[1\]"):
        estimate = ofdm.ChannelEstimator(array).posterior(absent)
    (estimate.channel.abs().square().sum() + estimate.error_variance.sum()).backward()
    assert not estimate.channel[:, 1].any() and estimate.channel[:, 0].all() and absent.received.grad.isfinite().all()
    with pytest.warns(tg.EstimationWarning, match="weak_users"):
        estimate = ofdm.ChannelEstimator(array).posterior(changed(grid, received=0 * grid.received).to(torch.float32))
    assert not estimate.channel.any() and estimate.error_variance.isfinite().all()


def test_another_cells_pilots_are_reported():
    scenario = tg.WidebandScenario(antennas=8, resource_blocks=12, cells=1, snr_db=10.0)
    grid = changed(draw(4, scenario=scenario).grid, pilots=ofdm.dmrs(range(4), 12, range(4), n_id=7))
    with pytest.warns(tg.EstimationWarning, match="weak_users.*scrambling identity"):
        ofdm.LikelihoodCovariance(scenario.array)(grid)


def test_slots_with_the_pilots_of_another_slot_are_reported():
    grid = draw(4, scenario=tg.WidebandScenario(antennas=4, resource_blocks=6, cells=1, snr_db=10.0)).grid
    with pytest.warns(tg.EstimationWarning, match=r"unmatched_slots.*slots \[1, 2, 3\]"):
        ofdm.LikelihoodCovariance()(changed(grid, pilots=grid.pilots[0]))
    with pytest.raises(ValueError, match="T and K of pilots seem swapped"):
        changed(grid, pilots=grid.pilots.transpose(0, 1))


@EITHER
@pytest.mark.parametrize("number", range(3))
def test_a_dead_antenna_and_a_pause_leave_the_gradient_finite_in_single_precision(array, number):
    grid, channel = draw(number=number, scenario=SMALL.replace(cells=1, snr_db=20.0, doppler=0.0)).to(torch.float32)
    pilots, received = grid.pilots.clone(), grid.received * torch.tensor([1, 0, 1, 1])[:, None, None]
    received[1] -= channel[1, 1] * pilots[1, 1] * (received[1] != 0)
    pilots[1, 1] = 0
    estimate = ofdm.ChannelEstimator(array).posterior(changed(grid, received=received.requires_grad_(), pilots=pilots))
    (ofdm.nmse(estimate, channel).sum() + estimate.error_variance.mean()).backward()
    assert received.grad.isfinite().all() and received.grad.any()


def test_an_idle_slot_gets_zeros_with_the_whole_power_as_their_error():
    grid = draw().grid
    idle, online = (
        changed(grid, pilots=grid.pilots * torch.tensor([1, 0])[:, None, None, None])[1],
        ofdm.OnlineEstimator(),
    )
    online.update(grid)
    fit = online.covariances()
    estimate = online.posterior(idle)
    assert not estimate.channel.any() and not ofdm.LeastSquaresFilter()(idle).any()
    assert_close(estimate.error_variance[0, :, :, 0].mean((1, 2)), fit.delay_profile.sum(-1), 0.7)
    with pytest.raises(ValueError, match="no pilots in these slots"):
        ofdm.ChannelEstimator()(idle)


def test_other_slots_may_have_more_bursts_and_new_users_but_no_alike_ones():
    scenario = SMALL.replace(cells=1, snr_db=20.0, resource_blocks=6, frequency_offset=400.0)
    train, (test, channel) = draw(4, 1, scenario.replace(additional_position=0)).grid, draw(scenario=scenario)
    plain = ofdm.nmse(ofdm.LeastSquaresFilter()(test), channel).mean()
    assert ofdm.nmse(ofdm.ChannelEstimator()(train, test), channel).mean() < plain
    with pytest.raises(ValueError, match="send the same pilots"):
        ofdm.ChannelEstimator()(train, changed(test, pilots=test.pilots[:, [0, 0, 2, 3]]))
    with pytest.warns(tg.EstimationWarning, match="silent_users"):
        fit = ofdm.LikelihoodCovariance()(
            changed(train, pilots=train.pilots * torch.tensor([1, 0, 1, 1])[:, None, None])
        )
    assert ofdm.nmse(ofdm.MMSEFilter()(test, fit), channel)[1] < plain


@pytest.mark.parametrize("kind", [ofdm.ChannelEstimator, ofdm.OnlineEstimator])
def test_one_slot_goes_through_both_modules_and_an_empty_subclass_changes_nothing(kind):
    class Fit(ofdm.LikelihoodCovariance):
        pass

    class Filter(ofdm.MMSEFilter):
        pass

    grid, estimator, called = draw(1).grid, kind(), []
    for module in (estimator.covariance, estimator.filter):
        module.register_forward_hook(lambda module, *_: called.append(type(module)))
    assert torch.equal(estimator(grid), kind(covariance=Fit(), filter=Filter())(grid))
    assert called == [ofdm.LikelihoodCovariance, ofdm.MMSEFilter]


def test_a_stream_resumes_from_its_state(tmp_path):
    grid, first, second = draw(3).grid, ofdm.OnlineEstimator(forgetting=0.9), ofdm.OnlineEstimator(forgetting=0.9)
    first(grid[:2])
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    resumed = second.posterior(grid[2]).channel
    assert torch.equal(first(grid[2]), resumed)
    second.reset()
    assert torch.equal(second(grid[2]), ofdm.ChannelEstimator()(grid[2])) and not torch.equal(second(grid[2]), resumed)


GRID = draw().grid
TWINS = GRID.pilots[:, [0, 1, 2, 0]] * torch.tensor([1, 1, 1, 2j])[:, None, None]


@pytest.mark.parametrize(
    "fields, words",
    [
        ({"pilots": TWINS}, "Users 0 and 3 send the same pilots"),
        (
            {"received": GRID.received.expand(2, -1, -1, -1, -1), "pilots": torch.stack([GRID.pilots, TWINS])},
            r"at station \[1\]",
        ),
        ({"pilots": 0 * GRID.pilots}, "no pilots"),
        ({"received": GRID.received.index_fill(-1, torch.tensor(5), torch.nan)}, r"received has NaN.*\[0, 0, 0, 5\]"),
        ({"pilots": GRID.pilots / 0}, "pilots has NaN"),
        ({"received": GRID.received.mT}, "swapped"),
        ({"received": GRID.received.transpose(0, 1)}, "swapped"),
        ({"received": GRID.received.mT, "pilots": GRID.pilots.mT, "reserved": None}, "last two axes seem swapped"),
        ({"received": GRID.received[0]}, r"\(\.\.\., T, N, S, F\)"),
        ({"received": GRID.received[:, :3]}, "need the same N"),
        ({"spacing": 0}, "spacing is 0"),
        ({"spacing": "30k"}, "spacing in Hz"),
        ({"reserved": torch.ones(24, 14)}, "reserved has shape"),
    ],
)
def test_bad_input_gets_an_error_with_its_cause(fields, words):
    with pytest.raises(ValueError, match=words):
        ofdm.ChannelEstimator(SMALL.array)(changed(GRID, **fields))


def test_a_fit_is_refused_for_another_grid():
    fit = ofdm.LikelihoodCovariance(steps=1)(GRID)
    with pytest.raises(ValueError, match=r"do not suit.*select"):
        ofdm.MMSEFilter()(changed(GRID, pilots=GRID.pilots[:, :2]), fit)
    with pytest.raises(ValueError, match="another array"):
        ofdm.LikelihoodCovariance(SMALL.array)(GRID, fit)
    with pytest.raises(ValueError, match=r"needs Grid. Pass its \.grid"):
        ofdm.ChannelEstimator()(draw())
