"""The ordinary faults of a recording: the fit is right, or it says why not."""

import pytest
import torch

import torchgevd as tg
from tests.cases import CELL, GRID, slow
from tests.support import assert_close, changed, draw, error_of, mean_errors, seed, stacked, unitary, warned
from tests.three_gpp import KINDS, known_statistics, train_and_test
from torchgevd.simulation import with_fault

SCENARIO = tg.Scenario.paper(**CELL)
TRAIN, TEST = SCENARIO.sample(300, seed(0)), SCENARIO.sample(200, seed(1))
FITS = [tg.GEVDCovariance(), tg.AngularCovariance(SCENARIO.array), tg.AutoCovariance()]
each_fit = pytest.mark.parametrize("fit", [FITS[0], slow(FITS[1]), FITS[2]], ids=lambda x: type(x).__name__)


@each_fit
def test_a_loud_block_or_loud_data_are_named_and_left_out(fit):
    clean = error_of(fit(TRAIN.blocks), TEST).mean()
    assert clean < 1.5 * error_of(SCENARIO.covariances, TEST).mean()
    for fault, decibels in (("glitch", 40), ("burst", 60), ("spike", 140), ("spike", 760), ("loud-data", 10)):
        result, found = warned(fit, with_fault(TRAIN, fault, decibels, block=17, generator=seed(0)).blocks)
        assert error_of(result, TEST).mean() < 1.05 * clean and len(found) == 1
        assert "+10.0 dB" in found["data_level"] if fault == "loud-data" else "[17]" in found["loud_blocks"]


def test_a_loud_block_at_one_station_leaves_the_others_alone():
    faulty = with_fault(TRAIN.at[:60], "glitch").blocks
    together, found = warned(tg.AutoCovariance(), stacked([TRAIN.blocks[:60], faulty]))
    assert "[30] at station [1]" in found["loud_blocks"]
    assert_close(together.channel[0], tg.AutoCovariance()(TRAIN.blocks[:60]).channel)


def test_a_stream_names_a_loud_block_in_any_chunks_and_accepts_a_permanent_rise():
    blocks = with_fault(TRAIN.at[:60], "burst", block=41, generator=seed(0)).blocks
    for size in (1, 60):
        online = tg.OnlineEstimator()
        _, found = warned(lambda o=online, n=size: [o.update(blocks[x : x + n]) for x in range(0, 60, n)])
        assert "[41]" in found["loud_blocks"] and online.statistics.block_count == 59
    louder = changed(TRAIN.blocks[60:110], lambda x: 100 * x)
    warned(lambda: [online.update(louder[x]) for x in range(50)])
    assert online.statistics.block_count >= 59 + 15


def test_a_strong_user_who_seldom_sends_is_no_glitch():
    scenario = SCENARIO.replace(power=[1e5, 1, 1, 1, 1], activity=[0.02, 1, 1, 1, 1])
    assert not any(warned(tg.GEVDCovariance(), scenario.sample(300, seed(x)).blocks)[1] for x in range(5))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("conjugated", "the conjugated codebook"),
        ("swapped-iq", "I and Q are swapped"),
        ("transposed", "the transposed codebook"),
        ("omitted", "DFT if omitted"),
        ("shifted", "one below"),
        ("slipped", "before their own, from about block 15"),
        ("late", "one sample late"),
    ],
)
def test_a_mistake_in_the_description_is_refused(fault, words):
    sample = SCENARIO.replace(codebook=10**0.5 * unitary(10, seed(0))).sample(300, seed(0))
    faulty = with_fault(sample, fault).blocks
    online = tg.OnlineEstimator()
    for call in (tg.ChannelEstimator(), online.update, lambda x: tg.diagnose(x, SCENARIO.covariances)):
        with pytest.raises(ValueError, match=words):
            call(faulty)
    assert online.statistics is None
    if fault not in ("transposed", "omitted"):  # Neither is a mistake with the DFT.
        with pytest.raises(ValueError, match=words):
            tg.GEVDCovariance()(with_fault(TRAIN, fault).blocks)


@pytest.mark.parametrize(("number", "antennas"), [(1506, 4), (1632, 1)])
def test_standing_users_whose_common_phase_changes_are_not_refused(number, antennas):
    settings = {"pilots": 8, "gain_db": 0.0} if antennas > 1 else {"pilots": 3, "gain_db": 20.0}
    scenario = tg.Scenario.paper(antennas=antennas, users=2, cells=2, interferer_db=20.0, data_samples=0, **settings)
    blocks = scenario.record(500, seed(number), doppler=0).sample(500, seed(number + 999)).blocks
    turned = changed(blocks, pilot=blocks.pilot * torch.exp(6.28j * torch.rand(500, 1, 1, generator=seed(number))))
    assert any("can look the same" in x for x in warned(tg.GEVDCovariance(), turned)[1].values())


def test_a_refusal_names_its_station_and_writes_no_file(tmp_path):
    tg.io.write_blocks(tmp_path / "in.h5", stacked([TRAIN.blocks, with_fault(TRAIN, "shifted").blocks]))
    with pytest.raises(ValueError, match=r"at station \[1\] fit the pilots one below"):
        tg.estimate_file(tmp_path / "in.h5", tmp_path / "out.h5", tg.ChannelEstimator(tg.GEVDCovariance()))
    assert [x.name for x in tmp_path.iterdir()] == ["in.h5"]


@pytest.mark.parametrize("order", [torch.arange(300), torch.arange(300).view(25, 12).T.flatten()])
def test_a_mistake_that_few_draws_of_the_schedule_could_explain_is_only_a_warning(order):
    sample = SCENARIO.replace(schedule_repeats=12).sample(300, seed(0))
    found = warned(tg.GEVDCovariance(), with_fault(sample, "shifted").blocks[order])[1]
    assert list(found) == ["wrong_index"] and "too few independent draws" in found["wrong_index"]


@pytest.mark.parametrize("pilots", [3, 5, 6, 10])
def test_with_fixed_pilots_in_all_cells_the_default_warns_and_beats_least_squares(pilots):
    scenario = SCENARIO.replace(schedule="fixed", pilots=pilots)
    train, test = scenario.sample(300, seed(0)).blocks, scenario.sample(200, seed(1))
    estimate, found = warned(tg.ChannelEstimator().posterior, train, test.blocks)
    assert list(found) == list(warned(tg.GEVDCovariance(), train)[1]) == ["fixed_pilots"]
    assert (tg.nmse(estimate, test.channel) < error_of(None, test, tg.LeastSquaresFilter())).all()
    assert estimate.error_variance.mean() > (estimate.channel - test.channel).abs().square().mean() / 2


def test_fixed_pilots_are_found_when_no_cell_uses_the_spare_one():
    def one_cell(number):
        channel = tg.Scenario.paper(**CELL | {"spread": 10.0 + 30 * number}).covariances.channel
        return tg.Scenario(channel, pilots=6, schedule="fixed", data_samples=40).sample(300, seed(number)).blocks

    own, other = one_cell(0), one_cell(1)
    assert not warned(tg.AutoCovariance(), own)[1]
    both = changed(own, pilot=own.pilot + other.pilot, data=own.data + other.data)
    assert "fixed_pilots" in warned(tg.AutoCovariance(), both)[1]


@pytest.mark.parametrize("settings", [{"schedule": "own-fixed", "pilots": 6}, {"schedule_repeats": 12}])
def test_supported_schedules_work_and_raise_no_warning(settings):
    scenario = SCENARIO.replace(**settings)
    for number in range(3):
        train = scenario.sample(300, seed(number)).blocks
        fit = tg.AutoCovariance()(train)
        assert not tg.diagnose(train, fit).warnings and error_of(fit, scenario.sample(200, seed(9))).mean() < 0.16


def test_a_schedule_that_repeats_with_a_period_raises_no_warning():
    blocks = (
        SCENARIO.replace(schedule_repeats=12).sample(300, seed(0)).blocks[torch.arange(300).view(25, 12).T.flatten()]
    )
    assert not tg.diagnose(blocks, tg.GEVDCovariance()(blocks)).warnings


def test_known_statistics_give_each_fixed_pilot_its_own_background():
    scenario = SCENARIO.replace(schedule="fixed", pilots=5)
    blocks, known = draw(scenario, 20).blocks, scenario.covariances
    assert_close(tg.ImprovedMMSEFilter()(blocks, known), tg.MMSEFilter()(blocks, known))
    assert_close(scenario.nmse("improved"), scenario.nmse("mmse"))


@pytest.mark.parametrize("decibels", [-20.0, -45.0, -70.0])
def test_nulled_directions(decibels):
    scenario = tg.Scenario.paper(**CELL | {"antennas": 12})
    train, test = (with_fault(scenario.sample(300, seed(x)), "nulls", decibels, generator=seed(5)) for x in (0, 1))
    assert "array_mismatch" in warned(tg.AngularCovariance(scenario.array), train.blocks)[1]
    assert error_of(tg.AutoCovariance(scenario.array)(train.blocks), test).mean() < 0.2


@pytest.mark.parametrize("number", [0, 1, slow(2)])
def test_a_user_of_another_cell_23_db_above_ours(number):
    scenario = tg.Scenario.paper(
        **CELL, interferer_db=23.0, placement="random" if number else "ring", generator=seed(number)
    )
    train, test = scenario.sample(300, seed(number)).blocks, scenario.sample(300, seed(9))
    free, told = (error_of(tg.AutoCovariance(array)(train), test) for array in (None, scenario.array))
    assert free.max() <= 1 and (told <= 1.02 * free).all()
    assert free.mean() < 1.5 * error_of(scenario.covariances, test).mean()


@each_fit
def test_80_db_and_no_noise_are_as_good_as_60_db(fit):
    def error(**settings):
        return warned(mean_errors, tg.Scenario.paper(**CELL | settings), [fit], 300, 1)[0][0]

    assert error(power=[1e8, 1, 1, 1, 1]) < 1.2 * error(power=[1e6, 1, 1, 1, 1]) < 0.18
    assert max(error(cells=1, gain_db=100.0), error(cells=1, noise=0.0)) < 1.2 * error(cells=1, gain_db=60.0) < 0.1


# The first drop is also that of test_posterior.py, so that it is drawn once.
@pytest.mark.parametrize(("kind", "drop"), [(6, 100), slow(0, 100), slow(3, 101), slow(6, 102)])
@pytest.mark.filterwarnings("ignore:correlated_blocks")  # A line of sight does last from block to block.
def test_auto_keeps_weak_users_on_3gpp_channels(kind, drop):
    _, train, test = train_and_test(KINDS[kind], 60, drop)
    auto, likelihood = (error_of(fit(train), test) for fit in (tg.AutoCovariance(), tg.LikelihoodCovariance()))
    # The grid of the array that is found can blur the line of sight of the last and strongest user.
    assert (auto <= torch.tensor([1.0, 1.0, 1.0, 1.0, 1.25]) * likelihood).all()
    assert auto.mean() < 1.5 * error_of(known_statistics(test), test).mean()


def test_auto_with_six_blocks_and_in_a_crowd():
    auto, likelihood = mean_errors(SCENARIO, [tg.AutoCovariance(), tg.LikelihoodCovariance()], 6, 4)
    assert auto < 1.05 * likelihood < 0.7
    assert mean_errors(tg.Scenario.paper(**GRID["40 users, 4 pilots, 8 antennas"]), [FITS[-1]], 300, 1)[0] < 0.89


@pytest.mark.parametrize(
    ("fault", "block", "message"), [("typo", 0, "fault is 'typo'"), ("glitch", 300, "block is 300")]
)
def test_bad_faults(fault, block, message):
    with pytest.raises(ValueError, match=message):
        with_fault(TRAIN, fault, block=block)


def test_blocks_that_were_lost_and_are_zero_leave_the_others_their_estimates():
    kept = torch.arange(300) % 50 >= 15
    estimate = tg.ChannelEstimator()(changed(TRAIN.blocks, lambda x: x * kept[:, None, None]))
    clean = tg.ChannelEstimator()(TRAIN.blocks[kept])
    assert tg.nmse(estimate[kept], TRAIN.channel[kept]).mean() < 1.1 * tg.nmse(clean, TRAIN.channel[kept]).mean()
