"""Agreement with the NumPy statement of the paper, and with its published points."""

import pytest
import torch

import torchgevd as tg
from tests import oracle
from tests.cases import slow
from tests.support import assert_close, awkward, draw, error_of, paper, positions, seed, stacked
from torchgevd.cli.paper import FITTED, REGULARIZER, paper_points


def batch(blocks, start, **changes):
    rows = [
        [draw(awkward(power=[0.5, 1 + i, 3 + j], **changes), blocks, start + 3 * i + j).blocks for j in range(3)]
        for i in range(2)
    ]
    return stacked(map(stacked, rows))


@pytest.mark.parametrize("changes", [{}, {"data_samples": 0}, {"activity": [0.4, 1.0, 0.7]}])
@pytest.mark.parametrize(("rank", "loading"), [(None, 0.0), (None, 0.2), (2, 0.0), ([1, 6, 3], 0.0), (3, 0.2)])
def test_estimators_and_filters_match_numpy(rank, loading, changes):
    train, test = batch(60, 0, **changes), batch(6, 10, **changes)
    estimator = tg.SubtractionCovariance(loading) if rank is None else tg.GEVDCovariance(rank, loading)
    fit = estimator(train)
    filters = tg.MMSEFilter(), tg.ImprovedMMSEFilter(), tg.ImprovedMMSEFilter("printed"), tg.LeastSquaresFilter()
    plain, improved, printed, least_squares = (filter(test, fit) for filter in filters)
    for at in positions(train.batch_shape):
        seen, unseen = oracle.signals(train, at), oracle.signals(test, at)
        pilot, total, share = oracle.moments(seen, loading)
        channel = oracle.covariances(seen, pilot, total, share, rank)
        assert_close(fit.channel[at], channel)
        assert_close(plain[at], oracle.mmse(unseen, channel, pilot))
        assert_close(improved[at], oracle.improved(unseen, channel, fit.background[at].numpy()))
        assert_close(printed[at], oracle.printed(unseen, channel, pilot))
        assert_close(least_squares[at], oracle.least_squares(unseen))


def test_known_statistics_pass_through_the_filters_untouched():
    scenario = awkward()
    blocks = draw(scenario, 20).blocks
    channel, background = scenario.covariances.channel.numpy(), scenario.covariances.background.numpy()
    known, signals = tg.Covariances(channel, background), oracle.signals(blocks)
    power = signals.power[:, None, None] * channel
    assert_close(tg.MMSEFilter()(blocks, known), oracle.mmse(signals, channel, background + power.sum(0) + 3 * power))
    for form in ("stable", "printed"):
        assert_close(tg.ImprovedMMSEFilter(form)(blocks, known), oracle.improved(signals, channel, background))


def test_mmse_random_is_within_5_percent_of_the_paper():
    pilots, points = paper_points("pilots")
    for count, point in list(zip(pilots, points["MMSE random"], strict=True))[::3]:
        assert paper().replace(pilots=int(count)).nmse().mean() == pytest.approx(float(point), rel=0.05)


@pytest.mark.parametrize(("sizes", "runs"), [((300,), 1), slow((300, 900, 1500), 3)])
def test_the_curves_of_the_blocks_figure(sizes, runs):
    blocks, points = paper_points("blocks")
    published = dict(zip(blocks, points["GEVD 30"], strict=True))
    errors = torch.zeros(len(sizes), 3, 2)
    for run in range(runs):
        train = paper().sample(sizes[-1], seed(run)).blocks
        test = paper().replace(data_samples=0).sample(300, seed(9 + run))
        for row, size in enumerate(sizes):
            statistics = tg.Statistics.from_blocks(train[:size])
            for column, estimator in enumerate(
                (tg.GEVDCovariance(30), tg.GEVDCovariance(60), tg.SubtractionCovariance())
            ):
                fit = estimator(statistics)
                errors[row, column] += (
                    torch.stack([error_of(fit, test, tg.MMSEFilter()), error_of(fit, test)]).mean(-1) / runs
                )
    plain, improved = errors.unbind(-1)
    assert plain[:, 0].tolist() == pytest.approx([published[size] for size in sizes], rel=0.15)
    assert (plain.diff(dim=1) > 0).all() and (plain > paper().nmse().mean()).all()
    assert (improved < plain).all()
    assert (improved[:, 0] <= torch.tensor([0.33, 0.22, 0.195])[: len(sizes)]).all()


@pytest.mark.parametrize("sizes", [(900,), slow((1500, 2900))])
def test_the_fitted_scenario_is_close_to_the_first_figure(sizes):
    scenario, (blocks, points) = tg.Scenario.paper(**FITTED), paper_points("blocks")
    fixed = scenario.replace(schedule="fixed")
    known = {"MMSE fixed": fixed.nmse(), "MMSE random": scenario.nmse(), "LS fixed": fixed.nmse("ls")}
    assert {name: x.mean().item() for name, x in known.items()} == pytest.approx(
        {name: points[name][0] for name in known}, rel=0.07
    )
    # One run differs from the mean of twenty by about 2%, so these bounds are wider than the manual's figures.
    curves = {
        "GEVD 30": (tg.GEVDCovariance(30), 0.07),
        "GEVD 60": (tg.GEVDCovariance(60), 0.14),
        "SUBT": (tg.SubtractionCovariance(REGULARIZER), 0.12),
    }
    train, test = scenario.sample(sizes[-1], seed(0)).blocks, scenario.replace(data_samples=0).sample(500, seed(1))
    for size in sizes:
        statistics = tg.Statistics.from_blocks(train[:size])
        for name, (estimator, within) in curves.items():
            error = error_of(estimator(statistics), test, tg.MMSEFilter()).mean().item()
            assert error == pytest.approx(points[name][blocks == size].item(), rel=within)
