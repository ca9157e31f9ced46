"""Modulation against the standard's formula, and the synchroniser."""

import numpy as np
import pytest
import torch

from tests.support import seed
from torchgevd import nr
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.nr.modulation import Sampling

TC = 1 / (480e3 * 4096)  # This is the standard's unit of time.


def standards_samples(grid, mu, first_slot, carrier, rate):
    """Clauses 5.3.1 and 5.4, for one antenna's grid (T, 14, F)."""
    spacing, samples, width = 15e3 * 2**mu, [], grid.shape[-1]
    prefixes = [144 * 64 / 2**mu + 16 * 64 * (symbol in (0, 7 * 2**mu)) for symbol in range(14 * 2**mu)]
    for count, values in enumerate(grid.reshape(-1, width), 14 * first_slot):
        symbol = count % len(prefixes)
        start, prefix = (sum(prefixes[:symbol]) + symbol * 2048 * 64 / 2**mu) * TC, prefixes[symbol] * TC
        t = np.arange(round((prefix + 1 / spacing) * rate)) / rate
        waves = np.exp(2j * np.pi * spacing * np.outer(t - prefix, np.arange(width) - width / 2))
        samples.append(waves @ values * np.exp(-2j * np.pi * carrier * (start + prefix)) * spacing / rate)
    return np.concatenate(samples)


@pytest.mark.parametrize("mu, first_slot, size", [(0, 9, 128), (1, 1, 384), (2, 1, 128), (3, 6, 256)])
def test_modulation_is_the_standards_and_demodulation_undoes_it(mu, first_slot, size):
    grid = torch.randn(2, 3, 2, 14, 36, dtype=torch.complex128, generator=seed(mu))
    spacing, how = 15e3 * 2**mu, {"carrier_frequency": 3_712_345_000.0, "first_slot": first_slot}
    samples = nr.modulate(grid, size * spacing, spacing, **how)
    expected = standards_samples(grid[1, :, 0].numpy(), mu, first_slot, how["carrier_frequency"], size * spacing)
    np.testing.assert_allclose(samples[1, 0], expected, atol=1e-7)
    for setback in (0, 0.5, 1):
        torch.testing.assert_close(nr.demodulate(samples, size * spacing, spacing, 3, setback=setback, **how), grid)
    with parts_of_at_most(3):
        torch.testing.assert_close(nr.demodulate(samples, size * spacing, spacing, 3, **how), grid)
    assert nr.demodulate(samples[..., :-1], size * spacing, spacing, 3, **how).shape[1] == 2


@pytest.mark.parametrize("delay", [-4, 13])
def test_a_path_within_the_prefix_is_a_phase_slope_and_an_offset_is_taken_out(delay):
    grid = torch.randn(2, 1, 14, 48, dtype=torch.complex128, generator=seed(0))
    samples = nr.modulate(grid, 7.68e6, 30e3).roll(delay, -1)
    samples = samples * torch.exp(2j * torch.pi * 41e3 / 7.68e6 * torch.arange(samples.shape[-1]).double())
    slope = torch.exp(-2j * torch.pi * delay / 256 * torch.arange(-24, 24).double())
    torch.testing.assert_close(nr.demodulate(samples, 7.68e6, 30e3, 4, frequency_offset=41e3), grid * slope)


def test_both_directions_are_differentiable():
    grid = torch.randn(2, 1, 14, 12, dtype=torch.complex128, generator=seed(0), requires_grad=True)
    samples = nr.modulate(grid, 1.92e6, 15e3).detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: nr.modulate(x, 1.92e6, 15e3, carrier_frequency=1e9), grid, fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda x: nr.demodulate(x, 1.92e6, 15e3, 1, carrier_frequency=1e9, frequency_offset=99), samples, fast_mode=True
    )


@pytest.mark.parametrize(
    "samples, arguments, words",
    [
        (torch.ones(1, 1920), (3.84e6, 30e3, 4), "complex numbers"),
        (torch.ones(1920) + 0j, (3.84e6, 30e3, 4), r"samples\[None\]"),
        (torch.ones(1920, 2) + 0j, (3.84e6, 30e3, 4), "cut within its first slot"),
        (torch.ones(1, 1920) + 0j, (4e6, 30e3, 4), "multiple of 3.84e.06, such as 7.68e.06"),
        (torch.ones(1, 1920) + 0j, (3.84e6, 30, 4), "15e3, 30e3"),
        (torch.ones(1, 1920) + 0j, (3.84e6, 30e3, 11), "holds only 128"),
    ],
)
def test_bad_input_is_refused(samples, arguments, words):
    with pytest.raises(ValueError, match=words):
        nr.demodulate(samples, *arguments)


def recording(pilots, spacing, first, slots, cut, offset, noise, generator, data=True):
    """Slots from `first` on through three paths to two antennas, less their first `cut` samples."""
    sent = pilots[[slot % len(pilots) for slot in range(first, first + slots)]]
    if data:
        symbols = torch.randn(sent.shape, dtype=sent.dtype, generator=generator).sgn()
        sent = torch.where((sent != 0).any((1, 3), keepdim=True), sent, symbols)
    users = nr.modulate(sent, 256 * spacing, spacing, carrier_frequency=3.5e9, first_slot=first)
    gains = torch.randn(3, 2, len(users), dtype=sent.dtype, generator=generator)
    samples = sum(gain @ users.roll(delay, -1) / (1 + delay) for delay, gain in enumerate(gains))[:, cut:]
    samples = samples * torch.exp(2j * torch.pi * offset / 256 * torch.arange(samples.shape[-1]))
    return samples + (noise / 256) ** 0.5 * torch.randn(samples.shape, dtype=sent.dtype, generator=generator)


@pytest.mark.parametrize("draw", range(12))
def test_a_recording_that_starts_anywhere_is_synchronised(draw):
    numbers, spacing = np.random.default_rng(draw), 15e3 * 2 ** (draw % 4)
    frame, sampling = 10 * 2 ** (draw % 4), Sampling(256 * spacing, spacing)
    pilots = [
        lambda: nr.dmrs(range(4), 12, range(frame), n_id=draw),
        lambda: nr.dmrs([1, 4], 12, range(frame), n_id=draw, config_type=2, additional_position=1),
        lambda: nr.srs([0, 2, 4, 6], 12, range(frame), n_id=draw, hopping="group", symbols=(12, 13)),
    ][draw % 3]()
    first, cut, offset = int(numbers.integers(frame)), int(numbers.integers(20, 3800)), numbers.uniform(-1.4, 1.4)
    samples = recording(pilots, spacing, first, 5, cut, offset, 1.0, seed(draw), data=draw % 6 != 5)
    timing = nr.synchronize(samples, 256 * spacing, spacing, pilots)
    assert timing.slot == (first + 1) % frame and abs(timing.start + cut - sampling.span(first, 1)) <= 2
    assert abs(timing.frequency_offset - offset * spacing) < 4 * timing.offset_error < 0.1 * spacing


def test_an_srs_that_repeats_in_every_slot_gives_the_start():
    pilots = nr.srs(range(12), 16, range(20), n_id=3, comb=4)
    timing = nr.synchronize(recording(pilots, 30e3, 7, 6, 1000, 0.2, 0.1, seed(0)), 7.68e6, 30e3, pilots)
    assert abs(timing.start - 2840) <= 2 and timing.frequency_offset == pytest.approx(6e3, abs=300)


def test_pilots_that_are_not_there_are_not_found():
    pilots = nr.dmrs(0, 12, range(20), n_id=1)
    samples = recording(pilots, 30e3, 3, 4, 100, 0.1, 0.01, seed(0))
    for wrong in (nr.dmrs(0, 12, range(20), n_id=2), nr.dmrs(1, 12, range(20), n_id=1), pilots.conj()):
        with pytest.raises(ValueError, match="hold OFDM symbols of this size"):
            nr.synchronize(samples, 7.68e6, 30e3, wrong)
    for signal, rate in ((samples, 15.36e6), (0 * samples, 7.68e6), (0 * samples + 1, 7.68e6)):
        with pytest.raises(ValueError, match="No cyclic prefixes"):
            nr.synchronize(signal, rate, 30e3, pilots)
