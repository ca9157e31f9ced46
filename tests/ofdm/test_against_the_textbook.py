"""The default on small and odd grids, against the textbook filter and least squares. The benchmark has more draws."""

import math

import pytest
import torch

import torchgevd as tg
from tests.ofdm.patterns import Case, clusters, through
from tests.ofdm.textbook import one_user, several_users, wiener
from tests.support import normal, seed
from torchgevd import nr, ofdm

pytestmark = pytest.mark.filterwarnings("ignore:weak_users")


def scores(drawn, array=None, train=None):
    """Each user's error, and the stated error over the true one."""
    estimate = ofdm.ChannelEstimator(array).posterior(train or drawn.grid, drawn.grid)
    return drawn.error(estimate.channel), drawn.stated_over_true(estimate)


def least_squares(drawn):
    return drawn.error(ofdm.LeastSquaresFilter()(drawn.grid))


def test_one_user_is_estimated_as_well_as_by_the_textbook_filter():
    cases = [one_user(number)[0] for number in range(24)]
    errors, stated = torch.tensor([scores(drawn) for drawn in cases]).T
    ratios = errors / torch.tensor([drawn.error(wiener(drawn.grid)) for drawn in cases])
    assert ratios.log().mean() < 0 and ratios.max() < 2 and stated.min() > 1 / 3


@pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")
def test_no_user_of_several_is_worse_than_with_least_squares():
    for number in range(12):
        drawn, array, words = several_users(number)
        assert (scores(drawn, array)[0] < least_squares(drawn)).all(), words


def test_two_users_on_one_block_and_two_antennas():
    found = []
    for number in range(10):
        cell = tg.WidebandScenario(2, users=2, cells=1, resource_blocks=1, snr_db=30.0, generator=seed(number))
        grid, channel = cell.sample(1, seed(number))
        estimate, drawn = ofdm.ChannelEstimator().posterior(grid), Case(grid, channel, grid.pilots == grid.pilots)
        found.append([drawn.error(estimate.channel), least_squares(drawn), drawn.mean(estimate.error_variance)])
    errors, plain, stated = (torch.cat(x).mean() for x in zip(*found, strict=True))
    assert errors < plain and 1 / 3 < stated / errors < 3


@pytest.mark.parametrize(("spacing", "delay"), [(312.5e3, -6e-7), (312.5e3, 7e-7), (30e3, 7e-6), (30e3, -3.5e-6)])
def test_an_early_or_late_user_is_estimated_as_well_as_one_on_time(spacing, delay):
    tone = (torch.arange(72) - 36).abs()
    pilots = nr.dmrs(0, 6) if spacing == 30e3 else ((tone > 0) & (tone <= 28)).cfloat()[None, None, None]
    cycles = delay * spacing / 30e3  # `clusters` has that spacing.
    on_time, (error, stated) = (
        scores(through(clusters(1, 1, 3, *pilots.shape[2:], seed(0), delay=x), pilots)._replace(scored=pilots != 0))
        for x in (0, cycles)
    )
    assert error < 1.5 * on_time[0] and 1 / 3 < stated < 3


def test_a_user_whose_timing_jumps_after_the_fit_is_found_again():
    before, after = (through(clusters(1, 1, 2, 14, 96, seed(0), delay=x), nr.dmrs(0, 8)) for x in (-3e-6, 5.5e-6))
    error, stated = scores(after, train=before.grid)
    assert error < 1.2 * scores(after)[0] and 1 / 3 < stated < 3


def test_beside_a_jammer_the_users_are_better_than_with_a_null_towards_it():
    found = []
    for number in range(12):
        generator = seed(number)
        cell = tg.WidebandScenario(16, cells=1, resource_blocks=8, snr_db=20.0, generator=generator)
        grid, channel = cell.sample(1, generator)
        beam = torch.exp(0.8j * math.pi * torch.arange(16) * (2 * torch.rand((), generator=generator) - 1))
        jammer = 10 ** (25 / 20) * beam[:, None, None] * torch.randn(14, 96, dtype=torch.cfloat, generator=generator)
        nulled = grid.received - beam[:, None, None] * (beam.conj() @ grid.received.transpose(1, 2))[:, None] / 16
        jammed, nulled = (ofdm.Grid(x, grid.pilots, 30e3, grid.reserved) for x in (grid.received + jammer, nulled))
        estimate = ofdm.ChannelEstimator(cell.array).posterior(jammed)
        stated = estimate.error_variance.mean((0, 2, 3, 4)) / channel.abs().square().mean((0, 2, 3, 4))
        found.append([ofdm.nmse(estimate, channel), ofdm.nmse(ofdm.LeastSquaresFilter()(nulled), channel), stated])
    errors, plain, stated = (torch.cat(x) for x in zip(*found, strict=True))
    assert errors.mean() < plain.mean() and errors.max() < 1 and 1 / 3 < stated.mean() / errors.mean() < 3


@pytest.mark.parametrize(("antennas", "users"), [(4, 2), (16, 1)])
def test_without_noise_the_estimate_is_right_and_its_gradient_moderate_in_single_precision(antennas, users):
    cell = tg.WidebandScenario(antennas, users=users, cells=1, resource_blocks=2, snr_db=300.0)
    grid, channel = cell.sample(1, seed(0))
    grid.received.requires_grad_()
    estimate = ofdm.ChannelEstimator(cell.array)(grid)
    estimate.real.sum().backward()
    assert ofdm.nmse(estimate, channel).max() < 1e-3
    assert 0 < grid.received.grad.abs().max() < 1e4  # Each pilot serves some 30 elements.


def test_known_statistics_beat_a_fit_on_the_slot_itself():
    delays, powers = torch.tensor([0.0, 4e-7, 1.1e-6]), torch.tensor([0.6, 0.3, 0.1])
    root = normal(8, 2, generator=seed(0), dtype=torch.complex64)
    gains = root @ normal(12, 1, 2, 3, generator=seed(1), dtype=torch.complex64) * powers.sqrt()
    channel = (gains @ torch.exp(-2j * math.pi * 30e3 * delays[:, None] * torch.arange(24)))[..., None, :]
    drawn = through(channel.expand(-1, -1, -1, 14, -1), nr.dmrs(0, 2, range(12)), 0.0)
    known = ofdm.Covariances.from_statistics((root @ root.mH)[None], delays, powers, 30e3, 24, background=torch.eye(8))
    estimate = ofdm.MMSEFilter().posterior(drawn.grid, known)
    alone = torch.cat([ofdm.ChannelEstimator()(drawn.grid[slot]) for slot in range(12)])
    assert drawn.error(estimate.channel) < 0.7 * drawn.error(alone) and 1 / 2 < drawn.stated_over_true(estimate) < 2
