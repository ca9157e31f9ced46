import io
import math

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, awkward, changed, draw, error_of, seed, stacked, stated_over_true
from torchgevd.checks.changes import last_change


@pytest.fixture(scope="module")
def blocks():
    return draw(awkward(activity=0.8), 60).blocks


def streamed(blocks, size, **arguments):
    estimator = tg.OnlineEstimator(**arguments)
    for start in range(0, len(blocks), size):
        estimator.update(blocks[start : start + size])
    return estimator


def saved(estimator):
    stored = io.BytesIO()
    torch.save(estimator.state_dict(), stored)
    return stored.getvalue()


@pytest.mark.parametrize("size", [1, 7, 60])
@pytest.mark.parametrize("rank", [None, 2])
def test_without_forgetting_any_chunks_equal_the_one_shot_fit(blocks, size, rank):
    fit, whole = (
        streamed(blocks, size, covariance=tg.GEVDCovariance(rank)).covariances(),
        tg.GEVDCovariance(rank)(blocks),
    )
    assert_close(fit.channel, whole.channel)
    assert_close(fit.background, whole.background)


def test_forgetting_does_not_depend_on_the_chunks(blocks):
    first, second = (streamed(blocks, size, covariance=tg.GEVDCovariance(), forgetting=0.9) for size in (1, 13))
    assert_close(first.covariances().channel, second.covariances().channel)
    assert first.statistics.block_count.item() == pytest.approx((1 - 0.9**60) / 0.1)


@pytest.mark.parametrize("size", [1, 7])
def test_the_default_in_any_chunks_equals_the_one_shot_fit(blocks, size):
    assert_close(streamed(blocks, size).covariances().channel, tg.AutoCovariance()(blocks).channel)


def test_the_state_resumes_exactly_and_stops_growing(blocks):
    unbroken, resumed = (tg.OnlineEstimator(None, tg.TrackingFilter(2), f).half() for f in (0.93, 1))
    unbroken(blocks[:30])
    before = saved(unbroken)
    resumed.load_state_dict(torch.load(io.BytesIO(before), weights_only=True))
    for chunk in (blocks[30:32], blocks[32:]):  # The first is filtered with the stored fit.
        assert torch.equal(resumed(chunk), unbroken(chunk))
    assert len(saved(unbroken)) == pytest.approx(len(before), rel=0.01)


def test_gradients_reach_the_new_blocks_only(blocks):
    estimator = tg.OnlineEstimator()
    with torch.inference_mode():
        estimator.update(blocks[:20])
    old, new = (changed(part, lambda x: x.clone().requires_grad_()) for part in (blocks[20:40], blocks[40:]))
    estimator.update(old)
    estimator(new).abs().sum().backward()
    assert old.data.grad is None and new.data.grad.abs().min() > 0


def test_refused_blocks_leave_the_state_alone(blocks):
    estimator = streamed(blocks, 60)
    before = saved(estimator)
    with pytest.raises(ValueError, match="same sizes"):
        estimator.update(changed(blocks, lambda x: x[:, :4]))
    assert saved(estimator) == before


@pytest.mark.slow
def test_sums_recover_with_forgetting_after_the_users_move():
    channel = tg.Scenario.paper(antennas=16, users=5).covariances.channel
    before, after = tg.Scenario(channel[:2], channel[2:3]), tg.Scenario(channel[3:], channel[2:3])
    stream, test = tg.Blocks.cat([draw(before, 2000).blocks, draw(after, 300, 1).blocks]), draw(after, 300, 2)
    fresh = error_of(tg.GEVDCovariance()(stream[-200:]), test).mean()
    streams = (streamed(stream, 1150, covariance=tg.GEVDCovariance(), forgetting=f) for f in (0.98, 1))
    tracking, stale = (error_of(x.covariances(), test).mean() for x in streams)
    assert tracking < 1.3 * fresh and stale > 1.5 * tracking


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.OnlineEstimator(forgetting=0), "forgetting is 0"),
        (lambda: tg.OnlineEstimator().covariances(), "No blocks have arrived"),
    ],
)
def test_bad_use(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CELL = tg.Scenario.paper(antennas=12, users=3, cells=2, data_samples=4)
MOVED = tg.Scenario(CELL.covariances.channel[[1, 0, 2]], noise=CELL.covariances.background, data_samples=4)


class Counted(tg.LikelihoodCovariance):
    """Notes the number of blocks in each fit."""

    def __init__(self):
        super().__init__()
        self.lengths = []

    def forward(self, blocks):
        self.lengths.append(len(blocks))
        return super().forward(blocks)


def test_a_stream_and_a_long_file_keep_the_users_beside_a_strong_one(tmp_path):
    sample = draw(CELL.replace(power=[1e4, 1, 1]), 2200)
    batch = tg.nmse(tg.ChannelEstimator()(sample.blocks), sample.channel)
    online = streamed(sample.blocks[:2000], 500)
    assert (error_of(online.covariances(), sample) < 1.15 * batch).all()
    tg.io.write_blocks(tmp_path / "in.h5", sample.blocks)
    tg.estimate_file(tmp_path / "in.h5", tmp_path / "out.h5", tg.ChannelEstimator(fit := Counted()), stream_above=0)
    assert fit.lengths == [1024]
    tg.estimate_file(tmp_path / "in.h5", tmp_path / "out.h5", stream_above=0)
    assert (tg.nmse(tg.io.read_estimates(tmp_path / "out.h5")["channel"], sample.channel) < 1.15 * batch).all()


def test_a_stream_fits_seldom_and_remembers_a_silent_user():
    early, late = draw(CELL, 200), draw(CELL.replace(activity=[0, 1, 1]), 1800, 1)
    online = tg.OnlineEstimator(fit := Counted())
    online.update(early.blocks)
    online.update(late.blocks[:1400])
    for start in range(1400, 1800, 20):
        online(late.blocks[start : start + 20])
    assert fit.lengths == [1024, 1024]
    assert error_of(online.covariances(), early)[0] < 1.3 * CELL.nmse("improved")[0]


@pytest.mark.parametrize("doppler", [math.inf, 0])
def test_the_default_notices_that_users_have_moved(doppler):
    before, after = (x.record(n, seed(n), doppler=doppler).sample(n, seed(0)) for x, n in ((CELL, 1500), (MOVED, 200)))
    online, fresh, test = streamed(before.blocks, 1500), streamed(after.blocks[:100], 100), after.at[100:]
    online.update(after.blocks[:100])
    estimate = online.posterior(test.blocks)
    assert tg.nmse(estimate, test.channel).mean() < 1.3 * tg.nmse(fresh(test.blocks), test.channel).mean()
    assert stated_over_true(estimate, test).min() > 0.6


@pytest.mark.parametrize(
    ("settings", "doppler"),
    [({}, math.inf), ({}, 0.005), ({"schedule_repeats": 12}, math.inf), ({"power": [1e4, 1, 1]}, math.inf)],
)
def test_nothing_passes_for_a_change(settings, doppler):
    replay = CELL.replace(**settings).record(600, seed(0), doppler=doppler)
    assert last_change(replay.sample(600, seed(1)).blocks) == 0


def test_a_change_of_gain_is_one_and_a_stated_change_of_power_is_not():
    first, second = draw(CELL, 400).blocks, draw(CELL, 100, 1).blocks
    assert 400 <= last_change(tg.Blocks.cat([first, changed(second, lambda x: 4 * x)])) < 425
    assert last_change(tg.Blocks.cat([first, draw(CELL.replace(power=[10, 1, 1]), 100, 1).blocks])) == 0


def test_a_change_at_one_station_leaves_the_others_their_blocks():
    steady = draw(CELL, 400).blocks
    moving = tg.Blocks.cat([steady[:300], draw(MOVED, 100, 1).blocks])
    together = streamed(stacked([steady, moving]), 400, covariance=tg.LikelihoodCovariance()).covariances()
    for station, own in enumerate((steady, moving[int(last_change(moving)) :])):
        assert_close(together.channel[station], tg.LikelihoodCovariance()(own).channel, 1e-6)


def test_chunks_may_differ_in_their_codebook_data_and_precision():
    first, second = draw(CELL, 60), draw(CELL.replace(codebook=10**0.5 * torch.eye(10), data_samples=0), 60, 1)
    online = streamed(first.blocks.to(torch.complex64), 60)
    assert tg.nmse(online(second.blocks), second.channel).mean() < 1.3 * CELL.nmse("improved").mean()


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_the_first_blocks_need_not_tell_the_users_apart(blocks):
    online = tg.OnlineEstimator()
    assert all(online(blocks[x]).isfinite().all() for x in range(4))


def joined(first, second, doppler):
    """700 blocks of one scenario, and then 300 of another."""
    parts = ((first, 700), (second, 300))
    return tg.Blocks.cat([x.record(n, seed(n), doppler=doppler).sample(n, seed(0)).blocks for x, n in parts])


@pytest.mark.parametrize("doppler", [0, 0.02, 0.1])
def test_a_user_who_enters_a_shadow_is_noticed_at_any_speed(doppler):
    channel = 10 * CELL.covariances.channel
    shadowed = channel * torch.tensor([0.03, 1, 1])[:, None, None]
    assert 690 <= last_change(joined(*(tg.Scenario(x, data_samples=0) for x in (channel, shadowed)), doppler)) < 740


def test_a_strong_standing_user_who_jumps_is_noticed():
    assert (
        690 <= last_change(joined(*(x.replace(power=[1e4, 1, 1], activity=[1, 0, 0]) for x in (CELL, MOVED)), 0)) < 740
    )


def test_a_move_is_noticed_on_a_kept_schedule_and_a_collision_is_not_one():
    kept = CELL.replace(schedule_repeats=48, power=[1e4, 1, 1])
    assert not last_change(stacked([draw(kept, 150, x).blocks for x in range(12)])).any()
    assert 690 <= last_change(joined(*(x.replace(schedule_repeats=12) for x in (CELL, MOVED)), math.inf)) < 740


@pytest.mark.filterwarnings("ignore:schedule")
def test_orthogonal_users_may_take_all_pilots(tmp_path):
    scenario = tg.Scenario.paper(antennas=16, users=4, pilots=4, schedule="orthogonal", power=[1e3, 1, 1, 1])
    sample, spare = draw(scenario, 300), draw(scenario.replace(schedule="random"), 300)
    tg.io.write_blocks(tmp_path / "in.h5", sample.blocks)
    assert list(tg.estimate_file(tmp_path / "in.h5", tmp_path / "out.h5").warnings) == ["schedule"]
    in_batch = tg.ChannelEstimator()(stacked([sample.blocks, spare.blocks]))[0]
    for estimate in (
        tg.io.read_estimates(tmp_path / "out.h5")["channel"],
        tg.OnlineEstimator()(sample.blocks),
        in_batch,
    ):
        assert (tg.nmse(estimate, sample.channel) < 2 * error_of(scenario.covariances, sample)).all()


def test_two_idle_slots_are_no_worse_than_none():
    scenario = tg.Scenario.paper(antennas=16, users=4, pilots=4, schedule="orthogonal", activity=0.999)
    sample = scenario.sample(300, seed(1))
    assert (sample.blocks.pilot_index < 0).sum() == 2
    assert (error_of(tg.AutoCovariance()(sample.blocks), sample) < 1.5 * error_of(scenario.covariances, sample)).all()
