"""The fast parts of the wideband estimator, against the dense matrices that they stand for."""

import math

import pytest
import scipy.special
import torch

import torchgevd as tg
from tests.support import assert_close, definite, normal, seed
from torchgevd.ofdm.fit import interference, motion
from torchgevd.ofdm.fit.combs import Combs
from torchgevd.ofdm.fit.observation import observe
from torchgevd.ofdm.fit.plan import plan
from torchgevd.ofdm.fit.prior import Prior
from torchgevd.ofdm.fit.subcarriers import on_each_subcarrier
from torchgevd.ofdm.fit.system import System, in_time
from torchgevd.ofdm.fit.tiles import Tiling, positions
from torchgevd.ofdm.tuning import Tuning


def bessel(x):
    return torch.from_numpy(scipy.special.j0(x.numpy()))


def observed(received, pilots):
    return observe(tg.ofdm.Grid(received[None], pilots[None], 30e3), Tuning())[0]


@pytest.mark.parametrize("users", [1, 2])
def test_the_posterior_is_that_of_the_dense_gaussian_model(users):
    """With one user and one interference matrix, the diagonal that gives the variance is exact too."""
    generator, (antennas, symbols, carriers) = seed(0), (3, 3, 10)
    seen = observed(*(normal(1, size, symbols, carriers, generator=generator) for size in (antennas, users)))
    profile = torch.rand(1, users, 2 * carriers, generator=generator).double() * (torch.arange(2 * carriers) % 3 > 0)
    beams, spectrum = normal(1, users, antennas, 4, generator=generator), torch.ones(1, users, 4).double()
    prior = Prior(profile, beams, spectrum, *torch.tensor([0.2, 0.5, 0]).double().expand(1, users, 3).unbind(-1))
    local = definite(1, 1, carriers, n=antennas, generator=generator) if users > 1 else None
    weight = 1 + torch.rand(seen.seen.shape, generator=generator).double()
    noise = interference.Interference(weight, normal(1, 1, antennas, antennas, generator=generator), None, None, local)
    system = System(seen, plan(seen, 2 * carriers, Tuning()), prior, noise, Tuning(negligible=3e-3, most_steps=1000))
    solution, _ = system.solve(None)

    lag, steps = torch.arange(symbols).double()[:, None] - torch.arange(symbols), torch.arange(carriers).double()
    time = torch.exp(0.2j * lag) * bessel(lag)
    band = torch.exp(-1j * math.pi * steps[:, None] * torch.arange(2 * carriers) / carriers)
    priors = [
        torch.kron(torch.kron((band * profile[0, k]) @ band.mH, time), prior.covariance[0, k]) for k in range(users)
    ]
    sent = seen.sent[0, 0].flatten(1).repeat_interleave(antennas, 1)
    size = carriers * symbols * antennas
    precision = torch.stack([noise(x.view(seen.received.shape)).flatten() for x in torch.eye(size).cdouble()], 1)
    total = precision.inverse() + sum(x[:, None] * r * x.conj() for x, r in zip(sent, priors, strict=True))
    for k in range(users):
        gain = priors[k] * sent[k].conj() @ total.inverse()
        assert_close(
            in_time(system.modes, system.of_modes(solution.value))[0, 0, k].flatten(),
            gain @ seen.received.flatten(),
            1e-5,
        )
    assert solution.converged.all() and (solution.steps == 1) == (users == 1)
    if users == 1:
        each = torch.einsum("lm,fmj,an->flnja", system.modes[0, 0, 0], system.basis[0, 0, 0], system.space[0, 0, 0])
        variance = (each.abs().square() / (1 + system.snr[0, 0, 0, system.heard])).sum((-2, -1)).flatten()
        assert_close(variance, (priors[0] - gain * sent[0] @ priors[0]).diagonal().real, 1e-6)


def test_the_modes_give_the_correlation_between_the_pilots_and_any_time():
    pilots = tg.nr.dmrs(0, 1, additional_position=2).cdouble()
    seen, (offset, spread) = observed(pilots, pilots), torch.tensor([[[0.1]], [[0.02]]]).double()
    times = torch.tensor([-1.0, 4.5, 13.0]).double()
    found = motion.modes(seen, offset, spread, times) @ motion.modes(seen, offset, spread).mH
    lag = times[:, None] - seen.symbols
    assert_close(found[0, 0, 0], torch.exp(0.1j * lag) * bessel(0.2 * lag), 1e-6)


def test_no_subcarrier_sees_its_own_residual_and_the_shares_raise_the_likelihood():
    generator, carriers, tuning = seed(1), 96, Tuning(outlier=1e9)
    direction = (
        normal(8, 2, generator=generator)
        @ torch.exp(1j * torch.tensor([[0.0], [0.1]]) * torch.arange(carriers)).cdouble()
    )
    received = direction * normal(carriers, generator=generator) + 0.1 * normal(8, carriers, generator=generator)
    seen = observed(received[None, :, None], torch.ones(1, 1, 1, carriers))
    plain = noise = interference.pooled(seen.received, torch.zeros(1, 1), seen, None, tuning)
    scores = []
    for _ in range(3):
        noise = on_each_subcarrier(seen.received, seen, plain, noise.next_shares, tuning)
        rows = seen.received[0, 0] @ plain.whitener[0, 0, :, -noise.precision.shape[-1] :]
        scores.append((noise.precision.logdet().sum() - (rows @ noise.precision[0, 0] @ rows.mH).sum()).real.item())
    assert scores == sorted(scores) and scores[-1] > scores[0] + carriers / 10
    louder = seen.received.clone()
    louder[:, :, 0] *= 2
    changed = on_each_subcarrier(louder, seen, plain, noise.shares, tuning)
    assert_close(changed.covariance[0, 0, 0], noise.covariance[0, 0, 0], 1e-9)
    assert not torch.allclose(changed.covariance[0, 0, -1], noise.covariance[0, 0, -1])


@pytest.mark.parametrize("ports, boundary, before", [(range(4), 1 / 6, 1 / 12), (range(1), 7 / 32, 11 / 64)])
def test_a_user_has_the_delays_up_to_a_more_probable_alias_or_an_unlisted_port(ports, boundary, before):
    pilots = tg.nr.dmrs(ports, 24)
    own = plan(observed(pilots, pilots), 576, Tuning()).territory(torch.zeros(1, len(ports)).long(), 12.0)[0][0]
    late, early = (x.sum(-1) / 576 for x in own.chunk(2, -1))
    assert_close(late, [boundary] * len(ports), 0.05)
    assert_close(early, [before] * len(ports), 0.05)


@pytest.mark.parametrize("length", [24, 61, 250])
def test_tiles_join_to_what_was_cut_and_keep_a_margin(length):
    tiling, x = Tiling.of(length, 12, 5), normal(2, 3, length, generator=seed(0))
    local, index = tiling.locate(positions(length, x.device))
    tiles = tiling.cut(x, -1).gather(-1, local.long().repeat(3, 1).expand(2, -1, -1))
    assert torch.equal(tiling.join(tiles, -1, index), x) and tiling.size <= 60
    inner = local.flatten()[index][12:-12]
    assert ((inner >= 12) & (inner < tiling.size - 12)).all()


def test_working_on_each_users_own_subcarriers_changes_nothing():
    """Pilots that are being trained keep the whole band, so they are the reference."""
    scenario = tg.WidebandScenario(4, resource_blocks=7, additional_position=1, doppler=200.0)
    grid = scenario.sample(1, seed(0)).grid.to(torch.complex128)
    pilots = grid.pilots.clone()
    pilots[:, 0, :, :24] = 0
    trained = pilots.clone().requires_grad_()
    assert [Combs.of(x[None].mT).subcarriers.shape[-1] for x in (pilots, trained)] == [42, 84]
    estimator = tg.ofdm.ChannelEstimator(scenario.array)
    found, wanted = (estimator.posterior(tg.ofdm.Grid(grid.received, x, 30e3)) for x in (pilots, trained))
    assert_close(found.channel, wanted.channel.detach(), 1e-6)
    assert_close(found.error_variance, wanted.error_variance.detach(), 1e-6)
