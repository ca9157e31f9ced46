"""Scale, precision, and arrays that are not ideal."""

import warnings

import pytest
import torch

import torchgevd as tg
from tests.cases import all_but, slow, sweep
from tests.support import (
    COVARIANCES,
    DOUBLE,
    FILTERS,
    assert_close,
    awkward,
    build,
    changed,
    draw,
    error_of,
    seed,
    stacked,
)

each_covariance = pytest.mark.parametrize("covariance", COVARIANCES)
FITTED_FILTERS = [name for name in FILTERS if name != "LeastSquaresFilter"]
ARRAY_FREE = [name for name in COVARIANCES if name not in ("AngularCovariance", "auto with array")]


@pytest.mark.parametrize(
    ("covariance", "filter", "dtype"),
    sweep(COVARIANCES, ["MMSEFilter", "ImprovedMMSEFilter", "DataAidedFilter"], [DOUBLE, torch.complex64]),
)
def test_scaling_the_signals_scales_the_estimates(covariance, filter, dtype):
    blocks, tolerance = draw(awkward(), 40).blocks.to(dtype), 1e-8 if dtype == DOUBLE else 1e-3
    estimator = tg.ChannelEstimator(build(covariance, 6), build(filter))
    expected = estimator(blocks)
    for factor in (1e-15, 1e10):
        assert_close(estimator(changed(blocks, lambda x, f=factor: f * x)) / factor, expected, tolerance)


@each_covariance
@pytest.mark.parametrize(("antennas", "blocks"), [(12, 60), slow(32, 400)])
def test_complex64_beside_a_70_db_jammer(covariance, antennas, blocks):
    scenario = tg.Scenario.paper(antennas=antennas, users=5, jammer_db=70.0)
    train, test = draw(scenario, blocks), draw(scenario, 100, 1)
    single, double = (
        error_of(build(covariance, antennas)(train.blocks.to(d)), test.to(d)) for d in (torch.complex64, DOUBLE)
    )
    assert single.tolist() == pytest.approx(double.tolist(), rel=0.02)


@pytest.mark.parametrize(("covariance", "filter"), sweep(ARRAY_FREE, FITTED_FILTERS))
def test_a_dead_antenna_gives_the_result_of_the_array_without_it(covariance, filter):
    blocks, live = draw(awkward(), 40).blocks, [0, 1, 3, 4, 5]
    estimator = tg.ChannelEstimator(build(covariance), build(filter))
    dead = changed(blocks, lambda x: x * (torch.arange(6) != 2)[:, None])
    with pytest.warns(tg.EstimationWarning, match=r"dead_antennas: Antennas \[2\] at station \[0\]") as caught:
        broken, whole = estimator(stacked([dead, blocks]))
    assert [x.message.stations for x in caught] == [[(0,)]] and not broken[..., 2].any()
    assert_close(broken[..., live], estimator(changed(blocks, lambda x: x[:, live])), 1e-7)
    assert_close(whole, estimator(blocks), 1e-7)


@pytest.mark.parametrize("covariance", ["AngularCovariance", slow("auto with array")])
def test_a_dead_antenna_leaves_the_geometry_of_the_others(covariance):
    scenario, alive = tg.Scenario.paper(antennas=32, users=5), torch.arange(32) != 11
    train, test = draw(scenario, 60), draw(scenario, 200, 1)
    estimator = tg.ChannelEstimator(build(covariance, 32))
    with pytest.warns(tg.EstimationWarning, match="dead_antennas"):
        estimate = estimator(*(changed(x.blocks, lambda y: y * alive[:, None]) for x in (train, test)))
    whole = tg.nmse(estimator(train.blocks, test.blocks), test.channel).mean()
    assert tg.nmse(estimate, test.channel * alive).mean() < 1.1 * whole < 0.2


@each_covariance
def test_a_duplicated_antenna(covariance):
    sample, ports = draw(awkward(), 40), [0, 1, 2, 3, 4, 5, 5]
    estimator = tg.ChannelEstimator(build(covariance, 7))
    blocks = changed(sample.blocks, lambda x: x[:, ports].requires_grad_())
    with pytest.warns(tg.EstimationWarning, match="repeated_antennas"):
        estimate = estimator(blocks)
    assert_close(estimate[..., 5], estimate[..., 6])
    assert torch.autograd.grad(estimate.abs().square().sum(), blocks.pilot)[0].isfinite().all()
    if covariance in ("rank 2", "SubtractionCovariance"):
        assert_close(estimate[..., :6], estimator(sample.blocks), 1e-7)


@pytest.mark.parametrize(("covariance", "filter"), sweep(COVARIANCES, FITTED_FILTERS, shift=1))
@pytest.mark.filterwarnings("ignore:weak_users")
def test_fewer_samples_than_antennas_are_reported(covariance, filter):
    scenario = tg.Scenario.paper(antennas=32, users=2, pilots=3, data_samples=0)
    train, test = draw(scenario, 9), draw(scenario, 5, 1)
    with pytest.warns(tg.EstimationWarning, match="few_samples|singular_pilot") as caught:
        estimate = tg.ChannelEstimator(build(covariance, 32), build(filter))(train.blocks, test.blocks)
    assert estimate.isfinite().all() and any("few_samples" in str(warning.message) for warning in caught)


def test_the_gradient_follows_the_span_of_too_few_samples():
    scenario = tg.Scenario.paper(antennas=16, users=2, pilots=3, data_samples=1)
    train, test = draw(scenario, 3), draw(scenario, 5, 1)

    def estimate(pilot):
        return tg.ChannelEstimator(tg.GEVDCovariance(3))(changed(train.blocks, pilot=pilot), test.blocks)

    with pytest.warns(tg.EstimationWarning):
        assert torch.autograd.gradcheck(estimate, train.blocks.pilot.requires_grad_(), fast_mode=True)


def test_subtraction_with_fewer_blocks_than_antennas():
    scenario = tg.Scenario.paper(antennas=32, users=5)
    train, test = draw(scenario, 20), draw(scenario, 100, 1)
    with pytest.warns(tg.EstimationWarning, match="singular_pilot"):
        raw = error_of(tg.SubtractionCovariance()(train.blocks), test, tg.MMSEFilter()).mean()
    loaded = error_of(tg.SubtractionCovariance("auto")(train.blocks), test, tg.MMSEFilter()).mean()
    assert loaded < 0.6 < raw < torch.inf


def test_a_warning_is_shown_once():
    blocks = changed(draw(awkward(), 20).blocks, lambda x: x * (torch.arange(6) > 0)[:, None])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            tg.GEVDCovariance()(blocks)
    assert len(caught) == 1


def test_a_background_of_zero_is_loaded_and_reported():
    channel = tg.Scenario.paper(antennas=16, users=3, spread=3.0).covariances.channel
    sample = draw(tg.Scenario(channel, noise=0.0), 50)
    with pytest.warns(tg.EstimationWarning, match="singular_background"):
        assert error_of(tg.Covariances(channel, 0 * channel[0]), sample)[1] < 1e-4


@pytest.mark.parametrize(
    "covariance",
    all_but(COVARIANCES, "AngularCovariance", "DataAidedCovariance", "LikelihoodCovariance", "auto with array"),
)
def test_users_who_send_in_30_percent_of_the_blocks_are_unbiased(covariance):
    scenario = tg.Scenario.paper(antennas=8, users=3, pilots=4, data_samples=20, activity=0.3, power=[0.5, 1, 2])
    estimator = tg.GEVDCovariance(8) if covariance == "rank 2" else build(covariance, 8)
    fit = estimator(scenario.sample(20_000, seed(0)).blocks)
    traces = (x.channel.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1) for x in (fit, scenario.covariances))
    assert torch.div(*traces).tolist() == pytest.approx([1, 1, 1], abs=0.1)


@pytest.mark.parametrize(("covariance", "filter"), sweep(COVARIANCES, FILTERS, shift=2))
def test_a_user_who_never_sends_gets_zeros_and_a_warning(covariance, filter):
    sample = draw(awkward(activity=[1, 0, 1]), 40)
    blocks = changed(sample.blocks, lambda x: x.clone().requires_grad_())
    with pytest.warns(tg.EstimationWarning, match=r"silent_users: Users \[1\]") as caught:
        fit = build(covariance, 6)(blocks)
    assert [x.message.users for x in caught if x.message.name == "silent_users"] == [[1]]
    errors = tg.nmse(build(filter)(blocks, fit), sample.channel)
    assert not fit.channel[1].any() and errors[1] == 0 and (errors[::2] != 1).all()
    assert torch.autograd.grad(errors.sum(), blocks.pilot)[0].isfinite().all()


@each_covariance
@pytest.mark.parametrize("field", ["pilot", "data"])
def test_nan_written_after_construction_is_located(covariance, field):
    blocks = draw(awkward(), 20).blocks
    getattr(blocks, field)[7, 2, 1] = torch.inf
    with pytest.raises(ValueError, match=rf"{field} has NaN or infinity at index \[7, 2, 1\]"):
        build(covariance, 6)(blocks)


@each_covariance
def test_no_signal_and_no_blocks_are_errors(covariance):
    blocks = draw(awkward(), 20).blocks
    with pytest.raises(ValueError, match="zero throughout"):
        build(covariance, 6)(changed(blocks, torch.zeros_like))
    with pytest.raises(ValueError, match="T = 0"):
        build(covariance, 6)(blocks[:0])
