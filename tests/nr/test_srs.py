"""The low-PAPR sequences and the SRS, against the standard's formulas."""

import math
from functools import partial
from itertools import count, product

import numpy as np
import pytest
import torch

from tests.nr.standard import gold
from torchgevd.nr import Schedule, dmrs, low_papr_sequence, srs
from torchgevd.signals.sequences import gold_sequence
from torchgevd.signals.tables import SRS_WIDTHS


def test_the_gold_sequence_is_the_shift_registers():
    seeds = np.random.default_rng(0).integers(2**31, size=5)
    assert gold_sequence(seeds, 61).tolist() == [gold(int(seed), 61) for seed in seeds]


@pytest.mark.parametrize("length, prime", [(36, 31), (72, 71), (144, 139), (1632, 1627)])
def test_long_sequences_are_zadoff_chu(length, prime):
    m = np.arange(length) % prime
    for u, v in product(range(30), range(1 + (length >= 72))):
        mean = prime * (u + 1) / 31
        root = math.floor(mean + 0.5) + v * (-1) ** math.floor(2 * mean)
        expected = np.exp(-1j * np.pi * root * m * (m + 1) / prime)
        np.testing.assert_allclose(low_papr_sequence(u, v, length), expected, atol=1e-5)


@pytest.mark.parametrize("length, decibels", [(6, 3.9), (12, 2.9), (18, 3.0), (24, 2.9), (30, 6.5)])
def test_short_sequences_are_distinct_and_have_low_peaks(length, decibels):
    # The tables were chosen for their peaks, so almost any wrong digit breaks these bounds.
    sequences = torch.stack([low_papr_sequence(u, 0, length) for u in range(30)])
    assert torch.fft.fft(sequences, 1024).abs().square().max() / length < 10 ** (decibels / 10)
    assert (sequences @ sequences.mH).triu(1).abs().max() < 0.95 * length


@pytest.mark.parametrize(
    "comb, shifts, hopping", [(2, 8, "sequence"), (4, 12, "group"), (8, 6, "neither"), (8, 6, "sequence")]
)
def test_each_user_has_its_shift_of_the_symbols_sequence(comb, shifts, hopping):
    n_id, length, users = 611, 12 * 12 // comb, [(0, 1), (5, 0), (3, 1)]
    settings = {"n_id": n_id, "comb": comb, "comb_offset": [1, 0, 1], "hopping": hopping, "spacing": 15e3}
    pilots, bits = srs([0, 5, 3], 12, range(8, 12), symbols=(12, 13), **settings), gold(n_id, 8 * 140)
    for (t, slot), (k, (shift, offset)), symbol in product(enumerate([8, 9, 0, 1]), enumerate(users), (12, 13)):
        count = 14 * slot + symbol
        u = n_id + sum(2**m * bits[8 * count + m] for m in range(8)) * (hopping == "group")
        base = low_papr_sequence(u % 30, bits[count] * (hopping == "sequence" and length >= 72), length).numpy()
        expected = base * np.exp(2j * np.pi * shift / shifts * np.arange(length))
        np.testing.assert_allclose(pilots[t, k, symbol, offset::comb], expected, atol=1e-6)
    assert pilots.shape == (4, 3, 14, 144) and pilots.count_nonzero() == 4 * 3 * 2 * length


def first_block(c_srs, b_srs, b_hop, n_rrc, count):
    """Clause 6.4.1.4.3."""
    m = SRS_WIDTHS[c_srs]
    branches = [1] + [m[b - 1] // m[b] for b in (1, 2, 3)]
    total = 0
    for b in range(b_srs + 1):
        upto, below = math.prod(branches[b_hop + 1 : b + 1]), math.prod(branches[b_hop + 1 : b])
        if b <= b_hop:
            step = 0
        elif branches[b] % 2:
            step = branches[b] // 2 * (count // below)
        else:
            step = branches[b] // 2 * (count % upto // below) + count % upto // (2 * below)
        total += m[b] * ((step + 4 * n_rrc // m[b]) % branches[b])
    return total


def test_hops_follow_the_standards_counter():
    draw = np.random.default_rng(1).integers
    for c_srs in range(0, 64, 3):
        b_srs, b_hop, n_rrc, period = (int(x) for x in draw([0, 0, 0, 1], [4, 3, 68, 3]))
        settings = {"c_srs": c_srs, "b_srs": b_srs, "b_hop": b_hop, "n_rrc": n_rrc, "n_shift": 1, "repetition": 2}
        settings |= {"period": period, "slot_offset": period - 1, "spacing": 30e3, "symbols": range(10, 14)}
        pilots = srs(0, SRS_WIDTHS[c_srs][0] + 1, range(39, 43), n_id=0, comb=4, **settings)[:, 0]
        for (t, slot), symbol in product(enumerate(range(39, 43)), range(4)):
            sounding, idle = divmod(slot - period + 1, period)
            start = 1 + first_block(c_srs, b_srs, b_hop, n_rrc, 2 * sounding + symbol // 2)
            expected = [] if idle else range(12 * start, 12 * (start + SRS_WIDTHS[c_srs][b_srs]), 4)
            assert pilots[t, 10 + symbol].nonzero().flatten().tolist() == list(expected)


def test_a_cycle_of_hops_covers_the_band_once():
    for c_srs, widths in enumerate(SRS_WIDTHS):
        hops = widths[0] // widths[2]
        pilots = srs(0, widths[0], range(hops), n_id=0, c_srs=c_srs, b_srs=2)
        assert ((pilots[:, 0, 13, ::2] != 0).sum(0) == 1).all()


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"cyclic_shifts": 8}, "0 to 7"),
        ({"comb": 3}, "comb is 3"),
        ({"comb_offset": [0, 1]}, "one for each of 1 users"),
        ({"c_srs": 1}, "does not fit in the grid's 4"),
        ({"b_srs": 1}, "need c_srs"),
        ({"resource_blocks": 3, "comb": 4}, "multiple of 4"),
        ({"repetition": 2}, "divide the number of symbols"),
        ({"slot_offset": 1}, "slot_offset is"),
        ({"hopping": "frequency"}, "hopping is"),
    ],
)
def test_what_the_standard_lacks_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        srs(**{"cyclic_shifts": 0, "resource_blocks": 4, "n_id": 0} | settings)


@pytest.mark.parametrize("u, v, length", [(30, 0, 36), (0, 1, 36), (0, 0, 7), (0.5, 0, 36)])
def test_a_sequence_that_the_standard_lacks_is_refused(u, v, length):
    with pytest.raises(ValueError, match="it needs"):
        low_papr_sequence(u, v, length)


@pytest.mark.parametrize(
    "comb, ports, shift, shifts, offsets",
    [
        (2, 4, 3, [3, 5, 7, 1], [1, 1, 1, 1]),
        (2, 4, 4, [4, 6, 0, 2], [1, 0, 1, 0]),
        (4, 4, 7, [7, 10, 1, 4], [1, 3, 1, 3]),
        (8, 4, 1, [1, 1, 4, 4], [1, 5, 1, 5]),
        (4, 2, 7, [7, 1], [1, 1]),
    ],
)
def test_the_ports_of_a_device_get_the_standards_shifts_and_combs(comb, ports, shift, shifts, offsets):
    device = srs(shift, 8, n_id=5, ports=ports, comb=comb, comb_offset=1)
    assert torch.equal(device, srs(shifts, 8, n_id=5, comb=comb, comb_offset=offsets))


@pytest.mark.parametrize("make", [dmrs, srs])
@pytest.mark.parametrize("blocks, slots, spacing", [(10**7, 0, None), (4, range(10**8), 30e3), (4, range(10**8), None)])
def test_an_absurd_size_is_refused_at_once(make, blocks, slots, spacing):
    with pytest.raises(ValueError, match=r"the limit is|GB of memory"):
        make(0, blocks, slots, n_id=1, spacing=spacing)


def test_an_iterator_is_taken_unless_it_has_no_end():
    schedule = Schedule(4, 30e3, srs={"n_id": 1})
    for make in (partial(dmrs, 0, 4), partial(srs, 0, 4, n_id=1), schedule, schedule.reserved):
        assert torch.equal(make(slot for slot in (3, 5)), make([3, 5]))
        with pytest.raises(ValueError, match="slots is an iterator"):
            make(count())
    with pytest.raises(ValueError, match="GB of memory"):
        dmrs(0, 2**16, (0 for _ in range(10**5)))
    for ports in (count(), range(-(10**12), 1)):
        with pytest.raises(ValueError, match="ports is"):
            dmrs(ports, 4)
