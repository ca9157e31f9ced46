import io

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, awkward, changed, draw, error_of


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
    first, second = (streamed(blocks, size, forgetting=0.9) for size in (1, 13))
    assert_close(first.covariances().channel, second.covariances().channel)
    assert first.statistics.block_count.item() == pytest.approx((1 - 0.9**60) / 0.1)


def test_the_state_resumes_exactly_and_does_not_grow(blocks):
    unbroken, resumed = streamed(blocks[:30], 10, forgetting=0.95), tg.OnlineEstimator().half()
    before = saved(unbroken)
    resumed.load_state_dict(torch.load(io.BytesIO(before), weights_only=True))
    assert torch.equal(resumed(blocks[30:]), unbroken(blocks[30:]))
    assert len(saved(unbroken)) == len(before)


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


def test_nmse_recovers_after_the_users_move():
    channel = tg.Scenario.paper(antennas=16, users=5).covariances.channel
    before, after = tg.Scenario(channel[:2], channel[2:3]), tg.Scenario(channel[3:], channel[2:3])
    stream, test = tg.Blocks.cat([draw(before, 2000).blocks, draw(after, 300, 1).blocks]), draw(after, 300, 2)
    fresh = error_of(tg.GEVDCovariance()(stream[-200:]), test).mean()
    tracking, stale = (error_of(streamed(stream, 100, forgetting=f).covariances(), test).mean() for f in (0.98, 1))
    assert tracking < 1.3 * fresh and stale > 1.5 * tracking


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.OnlineEstimator(forgetting=0), "forgetting is 0"),
        (lambda: tg.OnlineEstimator(tg.LikelihoodCovariance()), "needs every block at once"),
        (lambda: tg.OnlineEstimator().covariances(), "No blocks have arrived"),
    ],
)
def test_bad_use(call, message):
    with pytest.raises(ValueError, match=message):
        call()
