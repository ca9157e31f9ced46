"""What holds alike for narrowband and wideband estimators, since streams, files and Lightning rely on it."""

import copy
import io
import pickle
import warnings
from typing import Any, NamedTuple

import pytest
import torch

import torchgevd as tg
from tests.support import seed
from torchgevd.core.estimators import BatchEstimator, StreamEstimator
from torchgevd.core.notices import notify


class Kind(NamedTuple):
    package: Any
    signals: Any
    channel: torch.Tensor


@pytest.fixture(scope="module", params=["narrowband", "wideband"])
def kind(request):
    if request.param == "narrowband":
        return Kind(tg, *tg.Scenario.paper(antennas=4, users=2, data_samples=10).sample(60, seed(0))[:2])
    scenario = tg.WidebandScenario(antennas=2, users=2, resource_blocks=2, snr_db=10.0, cells=1)
    return Kind(tg.ofdm, *scenario.sample(2, seed(0)))


def halves(signals):
    return signals[: len(signals) // 2], signals[len(signals) // 2 :]


def saved_and_loaded(value):
    stored = io.BytesIO()
    torch.save(value, stored)
    with torch.serialization.safe_globals([tg.Covariances, tg.ofdm.Covariances]):
        return torch.load(io.BytesIO(stored.getvalue()), weights_only=True)


def test_every_exported_module_has_a_base_of_the_protocol(kind):
    bases = (tg.CovarianceModule, tg.FilterModule, BatchEstimator, StreamEstimator)
    for ending, base in zip(("Covariance", "Filter", "ChannelEstimator", "OnlineEstimator"), bases, strict=True):
        found = [getattr(kind.package, name) for name in kind.package.__all__ if name.endswith(ending)]
        assert found and all(issubclass(x, base) for x in found)
    assert kind.package.ChannelEstimator.signal_type is kind.package.OnlineEstimator.signal_type is type(kind.signals)


def test_an_estimator_is_its_fit_followed_by_its_filter(kind):
    estimator, (train, test) = kind.package.ChannelEstimator(), halves(kind.signals)
    channel, posterior = estimator(train, test), estimator.posterior(train, test)
    assert torch.equal(channel, estimator.filter(test, estimator.covariance(train)))
    assert torch.equal(channel, posterior.channel) and posterior.error_variance.shape == channel.shape
    assert len(posterior) == len(test) and len(posterior[:1]) == 1
    assert kind.package.nmse(estimator(type(train).cat([train, test])), kind.channel).mean() < 0.7


def test_a_filter_that_needs_no_covariances_skips_the_fit(kind):
    class Refuses(torch.nn.Module):
        def forward(self, signals):
            raise AssertionError("The fit was run.")

    filter = kind.package.LeastSquaresFilter()
    estimator = kind.package.ChannelEstimator(covariance=Refuses(), filter=filter)
    assert torch.equal(estimator(kind.signals), filter(kind.signals, None))


@pytest.mark.parametrize("name", ["ChannelEstimator", "OnlineEstimator"])
def test_wrong_parts_are_refused(kind, name):
    with pytest.raises(ValueError, match="filter is a str"):
        getattr(kind.package, name)(filter="mmse")
    with pytest.raises(ValueError, match="states no error"):
        getattr(kind.package, name)(filter=torch.nn.Identity()).posterior(kind.signals)


@pytest.mark.parametrize("started", [False, True])
def test_a_stream_resumes_from_its_state_with_its_forgetting(kind, started):
    first, second = kind.package.OnlineEstimator(forgetting=0.9), kind.package.OnlineEstimator()
    early, late = halves(kind.signals)
    if started:
        first.update(early)
    second.load_state_dict(saved_and_loaded(first.state_dict()))
    assert second.forgetting == 0.9
    assert torch.equal(second.posterior(late).channel, first(late))


def test_a_reset_stream_is_a_new_one(kind):
    online, (early, late) = kind.package.OnlineEstimator(), halves(kind.signals)
    online.update(early)
    online.reset()
    with pytest.raises(ValueError, match="have arrived"):
        online.covariances()
    assert torch.equal(online(late), kind.package.OnlineEstimator()(late))


def test_covariances_are_a_plain_value(kind):
    online = kind.package.OnlineEstimator()
    expected = online(kind.signals)
    read = online.covariances()
    for covariances in (read, read.detach(), read.to("cpu"), copy.deepcopy(read), saved_and_loaded(read)):
        assert type(covariances) is kind.package.Covariances and not callable(covariances)
        assert torch.allclose(online.filter(kind.signals, covariances), expected)


def test_update_only_learns(kind):
    updated, called = kind.package.OnlineEstimator(), kind.package.OnlineEstimator()
    assert updated.update(kind.signals) is None
    called(kind.signals)
    assert torch.equal(updated.covariances().channel, called.covariances().channel)


def test_a_warning_says_in_fields_what_it_is_about():
    mask = torch.tensor([[False, False, False], [True, False, True]])
    with warnings.catch_warnings(record=True, action="always") as caught:
        notify("weak_users", "Users: too weak.", users=mask)
        notify("few_samples", "Too few.", stations=mask[:, 0])
        notify("few_blocks", "Too few.")
    found = [pickle.loads(pickle.dumps(x.message)) for x in caught]
    assert [(x.name, x.users, x.stations) for x in found] == [
        ("weak_users", [0, 2], [(1,)]),
        ("few_samples", [], [(1,)]),
        ("few_blocks", [], []),
    ]
    assert (str(found[0]), found[0].message) == ("weak_users: Users: too weak.", "Users: too weak.")


def test_a_file_names_its_silent_users_in_the_fields_of_the_warning(tmp_path):
    blocks = tg.Scenario.paper(antennas=4, users=3, activity=[1, 0, 1]).sample(40, seed(0)).blocks
    tg.io.write_blocks(tmp_path / "in.npz", blocks)
    with pytest.warns(tg.EstimationWarning) as caught:
        tg.estimate_file(tmp_path / "in.npz", tmp_path / "out.npz", tg.ChannelEstimator(tg.GEVDCovariance()))
    assert [x.message.users for x in caught if x.message.name == "silent_users"] == [[1]]
