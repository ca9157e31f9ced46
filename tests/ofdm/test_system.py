"""The fast parts of the wideband estimator, against the dense matrices that they stand for."""

import math

import torch

import torchgevd as tg
from tests.support import DOUBLE, assert_close, definite, normal, seed
from torchgevd.ofdm import delays, interference
from torchgevd.ofdm.slots import Observed
from torchgevd.ofdm.system import System


def test_the_solver_finds_the_posterior_mean():
    generator, (antennas, users, symbols, carriers, modes, beams) = seed(0), (3, 2, 3, 10, 2, 4)
    received, pilots = (normal(1, size, symbols, carriers, generator=generator) for size in (antennas, users))
    slots, steps = Observed(tg.ofdm.Grid(received, pilots, 30e3)).slots, delays.steps(carriers, "cpu")
    space, time = (
        normal(users, antennas, beams, generator=generator),
        normal(users, symbols, modes, generator=generator),
    )
    noise = definite(1, carriers, n=antennas, generator=generator)
    power = torch.rand(users, modes, beams, len(steps), generator=generator).double() * (steps != 1) / 50
    system = System(slots, space, time, noise.inverse())
    found = system.solve(slots.received, power, torch.zeros(1, *power.shape, dtype=DOUBLE), 100)

    response = torch.exp(-2j * math.pi * torch.arange(carriers).double()[:, None] * steps / (4 * len(steps)))
    sent = pilots[0] / pilots[0].abs().square().mean((1, 2), keepdim=True).sqrt()
    matrix = torch.einsum("klf,klm,kna,fd->lfnkmad", sent, time, space, response).flatten(3).flatten(0, 2)
    total = (matrix * power.flatten()) @ matrix.mH + torch.block_diag(*noise[0].repeat(symbols, 1, 1))
    expected = power.flatten() * (matrix.mH @ torch.linalg.solve(total, slots.received[0].mT.flatten()))
    assert_close(found.flatten(), expected, 1e-6)


def test_the_mixture_is_its_formula_and_its_steps_raise_the_likelihood():
    generator, carriers = seed(1), 100
    residual = normal(1, 1, 3, 1, generator=generator) * normal(1, 1, 1, carriers, generator=generator)
    residual = residual + 0.1 * normal(1, 1, 3, carriers, generator=generator)
    background, weights = definite(24, n=3, generator=generator), torch.rand(1, 98, generator=generator).double()
    weights[0, [36, 73]] = 0
    mixture = interference.Mixture(residual, torch.ones(1, 1, carriers).double(), background, torch.zeros(1))
    r, level = residual[0, 0].mT, background.diagonal(0, 1, 2).real.mean()
    for f in (0, 50, 80):
        near = [(weights[0, 36 + g - f], r[g]) for g in range(carriers) if abs(g - f) <= 36]
        local = sum(w * torch.outer(x, x.conj()) for w, x in near) * weights[0, :73].sum() / sum(w for w, _ in near)
        lasting = sum(weights[0, 73 + c] * background[(f + c) % 24] for c in range(24))
        assert_close(
            mixture.precision(weights)[0, f].inverse(), local + lasting + weights[0, -1] * level * torch.eye(3)
        )
    scores = []
    for _ in range(4):
        precision, weights = mixture.refit(weights)
        scores.append((precision.logdet().sum() - torch.einsum("fn,fnm,fm->", r.conj(), precision[0], r)).real.item())
    assert scores == sorted(scores) and scores[-1] > scores[0] + carriers


def test_the_window_of_delays_ends_at_the_first_alias():
    def share_of_a_symbol(pilots):
        window = delays.window(Observed(tg.ofdm.Grid(pilots, pilots, 30e3)).slots.pilots)
        return window.sum(-1) / (4 * window.shape[-1])

    assert_close(share_of_a_symbol(tg.ofdm.dmrs(range(4), 24)), [1 / 4] * 4, 0.02)
    assert_close(share_of_a_symbol(tg.ofdm.dmrs(range(6), 24, config_type=2)), [1 / 6] * 6, 0.02)
    shifts = torch.exp(2j * math.pi * torch.arange(288) * torch.arange(2)[:, None, None] / 12)[None]
    assert_close(share_of_a_symbol(shifts), [1 / 12] * 2, 0.05)
