"""Streams and fits that know their users by identity."""

import io
import pickle
from functools import cache

import pytest
import torch
from torch.utils.data import default_collate

import torchgevd as tg
from tests.support import seed
from torchgevd import ofdm

ARRAY, NAMES = tg.LinearArray(8), ["a", "b", 17, 18]


@cache
def channels():
    return tg.WidebandScenario(8, cells=1, resource_blocks=8, clusters=3).sample(10, seed(0)).channel


def grant(slots, users, blocks=2, srs=False, named=True, noise=1.0):
    """A grid in which these ``users`` take the ports or shifts in order, and their channels."""
    slots, ports = [slots] if isinstance(slots, int) else list(slots), range(len(users))
    pilots = tg.nr.srs([2 * x for x in ports], blocks, slots, n_id=1) if srs else tg.nr.dmrs(ports, blocks, slots)
    channel = channels()[slots][:, users, ..., : 12 * blocks]
    received = (channel * pilots[:, :, None]).sum(1)
    received += noise * torch.randn(received.shape, dtype=received.dtype, generator=seed(slots[0]))
    return ofdm.Grid(received, pilots, 30e3, user_ids=[NAMES[x] for x in users] if named else None), channel


def test_identities_follow_a_grid():
    grid = grant(range(2), [0, 2])[0]
    for other in (grid[1], grid.to(torch.complex128), grid.detach(), default_collate([grid, grid])):
        assert other.user_ids == ("a", 17)
    assert ofdm.Grid(grid.received, grid.pilots, 30e3, user_ids=torch.tensor([5, 3])).user_ids == (5, 3)
    with pytest.raises(ValueError, match="same user_ids"):
        ofdm.Grid.cat([grid, grant(0, [2, 0])[0]])
    for wrong in ([1], [1, 1], "ab", [0.5, 1.5], {1, 2}, 2, [[1], [2]]):
        with pytest.raises(ValueError, match="user_ids is"):
            ofdm.Grid(grid.received, grid.pilots, 30e3, user_ids=wrong)


def test_a_stream_gives_each_user_its_own_prior():
    named, placed = ofdm.OnlineEstimator(ARRAY), ofdm.OnlineEstimator(ARRAY)
    named(grant(range(4), [0, 1, 2])[0]), placed(grant(range(4), [0, 1, 2], named=False)[0])
    first = placed.covariances()
    placed._covariances = first.select([2, None])
    assert torch.equal(named(grant(4, [2, 3])[0]), placed(grant(4, [2, 3], named=False)[0]))

    # User 0 has been idle, and finds its prior as it left it, beside one that has learnt more.
    latest = placed.covariances()
    placed._covariances = latest.with_users([latest.select([0]), first.select([0])])
    assert torch.equal(named(grant(5, [2, 0])[0]), placed(grant(5, [2, 0], named=False)[0]))
    assert named.user_ids == NAMES


def test_what_an_srs_taught_serves_a_narrower_grant_beside_another_user():
    online = ofdm.OnlineEstimator(ARRAY)
    online.update(grant(range(6), [0, 1], blocks=8, srs=True)[0])
    online.update(grant(range(6), [2], blocks=4, srs=True)[0])
    grid, channel = grant(range(6, 10), [2, 0], noise=1.5)
    slots = [[x(grid[t]) for t in range(4)] for x in (online, ofdm.ChannelEstimator(ARRAY))]
    taught, alone = (ofdm.nmse(torch.cat(x), channel) for x in slots)
    assert (taught < alone).all() and taught.mean() < 0.85 * alone.mean()


def test_joining_users_keeps_their_power_and_their_delays():
    wide, narrow = (ofdm.LikelihoodCovariance(fast=True)(grant(0, [0], blocks=x, noise=0.1)[0]) for x in (8, 3))
    both = narrow.with_users([narrow, wide])
    assert torch.equal(both.power[1:], wide.power) and torch.equal(both.background, narrow.background)
    torch.testing.assert_close(both.channel[:1], narrow.channel)
    means = [x.delay_profile[0] @ x.delays / x.delay_profile[0].sum() for x in (both, narrow)]
    torch.testing.assert_close(*means, rtol=0, atol=float(wide.delays.diff()[0]) / 10)


def test_users_are_forgotten_and_the_state_resumes():
    online, resumed = (ofdm.OnlineEstimator(fast=True, patience=2) for _ in range(2))
    online(grant(0, [0, 1, 2])[0])
    online.forget([17, "unknown"])
    online(grant(range(1, 3), [1])[0])
    torch.save(online.state_dict(), stored := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    copied, grid = pickle.loads(pickle.dumps(online)), grant(3, [3, 1])[0]
    assert resumed.user_ids == ["a", "b"]
    expected = online(grid)
    assert torch.equal(resumed(grid), expected) and torch.equal(copied(grid), expected)
    assert resumed.user_ids == ["b", 18]
    resumed.reset()
    assert resumed.user_ids == []


def test_without_identities_another_number_of_users_is_learnt_anew():
    online = ofdm.OnlineEstimator(ARRAY)
    online(grant(0, [0, 1], named=False)[0])
    grid, channel = grant(1, [3, 2, 1], named=False, noise=0.3)
    with pytest.warns(tg.EstimationWarning, match="users_changed.*user_ids"):
        error = ofdm.nmse(online(grid), channel)
    assert error.mean() < 1.3 * ofdm.nmse(ofdm.ChannelEstimator(ARRAY)(grid), channel).mean()


def test_a_fit_serves_the_same_users_in_another_order():
    train, test = grant(range(2), [0, 1])[0], grant(2, [3, 1, 0])[0]
    estimator = ofdm.ChannelEstimator(ARRAY, fast=True)
    assert torch.equal(estimator(train, test), estimator.filter(test, estimator.covariance(train).select([None, 1, 0])))
