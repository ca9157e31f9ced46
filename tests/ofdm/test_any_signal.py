"""The wideband estimator on the patterns and faults that real cells have. The benchmark has more draws of each."""

import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgevd as tg
from tests.ofdm.patterns import ARRAY, case, clusters, exact, patterns, random_case, through
from tests.support import assert_close, normal, seed
from torchgevd import nr, ofdm
from torchgevd.ofdm.fit import inference, rounds

BLOCKS = 12
PILOTS = nr.dmrs(range(4), BLOCKS, range(8))


def channels(slots=1, users=4, blocks=BLOCKS, antennas=8, number=0, **settings):
    return clusters(slots, users, antennas, 14, 12 * blocks, seed(number), **settings)


def checked(drawn, estimate, factor=2):
    """The mean error, which has to beat least squares and to be stated within a factor."""
    error = drawn.error(estimate.channel).mean()
    assert error < drawn.error(ofdm.LeastSquaresFilter()(drawn.grid)).mean()
    assert 1 / factor < drawn.stated_over_true(estimate) < factor
    return error


@pytest.mark.parametrize("name", patterns(BLOCKS))
def test_each_pattern_beats_least_squares_and_comes_near_the_exact_model(name):
    drawn = case(name, 0, 6 if "joined" in name else 24 if "SRS" in name else BLOCKS)
    errors = [checked(drawn, x.posterior(drawn.grid)) for x in (ofdm.ChannelEstimator(), ofdm.ChannelEstimator(ARRAY))]
    if (drawn.grid.pilots[0] != 0).any(0).sum() <= 144 and "slots" not in name:  # The oracle is cubic in those.
        assert max(errors) < 2 * drawn.error(exact(drawn.grid)).mean()


def test_random_patterns_allocations_delays_and_levels():
    warned = 0
    for number in range(20):
        drawn, array, words = random_case(number)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = ofdm.ChannelEstimator(array, fast=number % 4 == 3).posterior(drawn.grid)
        warned += bool(caught)
        print(words)
        assert caught or checked(drawn, estimate, 3)
    assert warned <= 1


@pytest.mark.parametrize("delay", [-1e-6, 2e-6])
def test_a_slot_may_come_earlier_or_later_than_those_of_the_fit(delay):
    later = through(channels(5, delay=delay)[4:], PILOTS[4:5], number=1)
    estimate = ofdm.ChannelEstimator().posterior(through(channels(5)[:4], PILOTS[:4]).grid, later.grid)
    assert checked(later, estimate) < 2 * later.error(exact(later.grid)).mean()


@pytest.mark.parametrize("decibels, blocks", [(20, BLOCKS), (40, BLOCKS), (40, 2)])
def test_a_stream_recovers_from_a_noisy_slot_at_once(decibels, blocks):
    truth, noise = channels(5), torch.zeros(5, 8, 14, 12 * BLOCKS, dtype=torch.complex64)
    noise[3, ..., : 12 * blocks] = normal(8, 14, 12 * blocks, generator=seed(1)) * 10 ** (decibels / 20 - 1)
    grid, online, errors = through(truth, PILOTS[:5], extra=noise).grid, ofdm.OnlineEstimator(), []
    for slot in range(5):
        warnings.filterwarnings("ignore" if slot == 3 else "error", "weak_users")
        errors.append(
            checked(
                through(truth[slot, None], PILOTS[slot, None])._replace(grid=grid[slot]),
                online.posterior(grid[slot]),
                3,
            )
        )
    assert errors[4] < 1.3 * errors[2]


def test_a_fit_serves_another_width_and_other_users():
    truth = channels(5, blocks=24)
    fit = ofdm.LikelihoodCovariance(ARRAY)(through(truth[:4], nr.dmrs(range(4), 24, range(4))).grid)
    narrow = through(truth[4:, [2, 0], ..., 100:124], nr.dmrs(range(2), 2), 0.0)
    known = checked(narrow, ofdm.MMSEFilter().posterior(narrow.grid, fit.select([2, 0])))
    assert known < 0.9 * narrow.error(ofdm.ChannelEstimator(ARRAY)(narrow.grid)).mean()


def test_a_band_of_several_tiles_has_no_seams_and_the_posterior_answers_between_the_elements():
    truth = channels(users=2, blocks=110, antennas=4, doppler=300.0)
    drawn = through(truth, nr.dmrs(range(2), 110, additional_position=2))
    posterior = ofdm.ChannelEstimator().solve(drawn.grid)
    estimate = posterior.estimate()
    by_block = (estimate.channel - truth).abs().square().mean((0, 1, 2, 3)).view(-1, 12).mean(1)
    assert by_block[1:-1].max() < 4 * checked(drawn, estimate) and estimate.interference.shape == (1, 110, 4, 4)
    some = posterior.channel(time=[3 / 28e3], frequency=30e3 * torch.tensor([900.0, 5.0, 5.5]))[..., 0, :]
    assert_close(some[..., :2], estimate.channel[..., 3, [900, 5]], 1e-4)
    assert_close(some[..., 2], truth[..., 3, 5:7].mean(-1), 0.05)


def test_the_pilots_at_the_start_of_a_long_packet_serve_all_of_it():
    truth = channels(users=1, blocks=4, antennas=2)[..., :1, :].expand(-1, -1, -1, 200, -1)
    drawn = through(truth, torch.nn.functional.pad(nr.dmrs(0, 4), (0, 0, 0, 186)))
    assert drawn.error(ofdm.ChannelEstimator()(drawn.grid)) < 0.003


def test_far_outside_the_band_nothing_is_claimed():
    drawn = through(channels(blocks=6), nr.dmrs(range(4), 6))
    estimate = ofdm.ChannelEstimator().solve(drawn.grid).estimate(frequency=30e3 * torch.arange(144, 216))
    assert not estimate.channel.any() and 0.3 < estimate.error_variance.mean() < 3


@pytest.mark.parametrize("blocks", [2, 3])
def test_narrow_grids_beat_least_squares_at_a_high_snr(blocks):
    drawn = through(channels(16, 2, blocks, 4), nr.dmrs(range(2), blocks, range(16)), 30.0)
    apart = ofdm.ChannelEstimator().posterior(ofdm.Grid(drawn.grid.received[:, None], drawn.grid.pilots[:, None], 30e3))
    checked(drawn, ofdm.Estimate(*(x[:, 0] for x in vars(apart).values())), 3)


class TensorFloat32(TorchDispatchMode):
    """Rounds the inputs of products in single precision to 10 bits, as a GPU does when TF32 is allowed."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        def rounded(x):
            if x.dtype == torch.complex64:
                return torch.view_as_complex(rounded(torch.view_as_real(x.resolve_conj().contiguous())))
            return ((x.contiguous().view(torch.int32) + 4096) & -8192).view(x.dtype) if x.dtype == torch.float32 else x

        return operation(
            *(map(rounded, args) if operation.overloadpacket.__name__ in ("mm", "bmm") else args), **kwargs or {}
        )


@pytest.mark.parametrize("rounding", [TensorFloat32, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_low_precision_products_change_nothing_beside_strong_interferers(rounding):
    others = (channels(users=2, number=1) * nr.dmrs([0, 2], BLOCKS, n_id=9)[:, :, None]).sum(1)
    drawn = through(channels(), PILOTS[:1], 30.0, extra=others)
    usual = drawn.error(ofdm.ChannelEstimator(ARRAY)(drawn.grid)).mean()
    with rounding():
        estimate = ofdm.ChannelEstimator(ARRAY)(drawn.grid)
    assert 0.9 < drawn.error(estimate).mean() / usual < 1.1 and usual < 0.1


def test_the_interference_of_six_pilots_is_far_from_singular():
    grids = [
        through(channels(1, 1, 1, 4, number), nr.dmrs(0, 1, cdm_groups_without_data=1), 8.0, number).grid
        for number in range(40)
    ]
    with warnings.catch_warnings(action="ignore"):
        found = ofdm.ChannelEstimator().posterior(torch.utils.data.default_collate(grids)).interference
    values = torch.linalg.eigvalsh(found).flatten(1) / 10**-0.8
    assert values[:, 0].min() > 0.1 and (values[:, -1] / values[:, 0]).median() < 5 and 0.7 < values.mean() < 1.4


def test_known_neighbours_are_removed_from_the_pilots_but_stay_in_the_interference():
    theirs = nr.dmrs(range(4), BLOCKS, n_id=9)
    drawn = through(channels(), PILOTS[:1], extra=(channels(number=1) * theirs[:, :, None]).sum(1))
    alone, helped = (ofdm.ChannelEstimator(ARRAY, neighbors=x).posterior(drawn.grid) for x in (None, lambda _: theirs))
    assert checked(drawn, helped, 3) < drawn.error(alone.channel).mean() / 5
    assert helped.interference.diagonal(0, -2, -1).real.mean() == pytest.approx(4, rel=0.15)


def misdescribed(name):
    grid = through(channels(4), PILOTS[:4]).grid[0]
    if name == "subcarrier_order":
        return [ofdm.Grid(*(torch.fft.ifftshift(x, -1) for x in (grid.received, grid.pilots)), 30e3)]
    if name == "distant_paths":
        return [through(channels(users=1) + channels(users=1, number=1, delay=10e-6), PILOTS[:1, :1]).grid]
    if name == "fast_fading":
        truth = channels(14)[..., :1, :].transpose(0, 3)  # Each symbol has a channel of its own.
        return [through(truth, nr.dmrs(range(4), BLOCKS, additional_position=3)).grid]
    if name == "unmatched_slots":
        return [through(channels(4), PILOTS[:4]).grid[1:], ofdm.Grid(grid.received, PILOTS[5], 30e3)]
    changes = {"small_spacing": {"spacing": 30}, "real_signals": {"received": grid.received.real}}
    return [ofdm.Grid(**vars(grid) | changes[name])]


@pytest.mark.parametrize(
    "name", ["subcarrier_order", "distant_paths", "fast_fading", "unmatched_slots", "small_spacing", "real_signals"]
)
def test_a_misdescribed_signal_is_named(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ofdm.ChannelEstimator()(*misdescribed(name))
    assert name in [x.message.name for x in caught]


def test_pilots_that_contradict_the_fit_raise_the_stated_error(monkeypatch):
    drawn = through(channels(), PILOTS[:1], 40.0)
    wrong = ofdm.Covariances.from_statistics(torch.eye(8).expand(4, 8, 8), [0], [1], 30e3, 144, background=torch.eye(8))
    filter = ofdm.MMSEFilter(fast=True)
    monkeypatch.setattr(inference, "with_peaks", lambda prior, _: prior)  # as if the rounds had run out
    monkeypatch.setattr(rounds, "RISEN", float("inf"))
    with pytest.warns(tg.EstimationWarning, match="unexplained_pilots"):
        estimate = filter.posterior(drawn.grid, wrong)
    assert 1 / 3 < drawn.stated_over_true(estimate) < 3


def test_one_users_slots_are_not_taken_for_users_but_shared_pilots_are_valid():
    received = through(channels(4, 1), PILOTS[:4, :1]).grid.received
    with pytest.raises(ValueError, match=r"one user's \(T, S, F\)"):
        ofdm.ChannelEstimator()(ofdm.Grid(received, PILOTS[:4, 0], 30e3))
    drawn = through(channels(4), PILOTS[:1].expand(4, -1, -1, -1))
    checked(drawn, ofdm.ChannelEstimator().posterior(ofdm.Grid(drawn.grid.received, PILOTS[0], 30e3)))


def test_a_grid_that_cannot_fit_in_memory_is_refused_before_any_work():
    grid = ofdm.Grid(torch.ones(1, 1, 1, 12) + 1j, torch.ones(1, 1, 12), 30e3)
    with pytest.raises(ValueError, match="GB of memory"):
        ofdm.ChannelEstimator()(grid._with(received=grid.received.expand(1, 10**6, 1, 12)))


@pytest.mark.parametrize("draw", range(3))
@pytest.mark.parametrize(("known", "fast", "most"), [(True, False, 0.02), (True, True, 0.03), (False, False, 1.0)])
def test_a_jammer_from_one_direction_is_not_taken_for_the_users(known, fast, most, draw):
    scenario, generator = tg.WidebandScenario(8, users=2, cells=1, resource_blocks=6, snr_db=10.0), seed(draw)
    grid, channel = scenario.replace(generator=seed(draw)).sample(1, generator)
    jammer = 50 * normal(8, 1, 1, generator=generator) * normal(14, 72, generator=generator)
    jammed = ofdm.Grid(grid.received + jammer.to(grid.received), grid.pilots, grid.spacing, grid.reserved)
    estimate = ofdm.ChannelEstimator(scenario.array if known else None, fast=fast).posterior(jammed)
    error = (estimate.channel - channel).abs().square().mean()
    # With no array, the part of a channel that lies in the jammer's direction cannot be known.
    assert error < most * channel.abs().square().mean() and 1 / 3 < estimate.error_variance.mean() / error < 5


@pytest.mark.parametrize("users", [1, 2])
def test_null_tones_that_are_filled_with_zeros_count_as_masked(users):
    grid = tg.WidebandScenario(3, users=users, cells=1, resource_blocks=4, snr_db=30.0).sample(2, seed(0)).grid
    measured = torch.ones(48, dtype=torch.bool).index_fill(0, torch.tensor([0, 1, 2, 24, 45, 46, 47]), False)
    filled = ofdm.Grid(grid.received * measured, grid.pilots, grid.spacing, grid.reserved)
    masked = ofdm.Grid(filled.received, grid.pilots * measured, grid.spacing, grid.reserved & measured)
    assert ofdm.nmse(*(ofdm.ChannelEstimator()(x) for x in (filled, masked))).max() < 1e-5


def test_cover_codes_that_cancel_are_no_gaps():
    pilots = ofdm.dmrs([0, 1], 4)
    channel = ofdm.ChannelEstimator()(ofdm.Grid(pilots.sum(1, keepdim=True), pilots, 30e3))
    assert (channel - 1).abs().max() < 0.02
