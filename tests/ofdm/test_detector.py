"""The soft detector, against enumeration and against the dense formula."""

import itertools

import pytest
import torch
from sionna.phy.mapping import Constellation

import torchgevd as tg
from tests.support import DOUBLE, assert_close, definite, normal, seed
from torchgevd import ofdm
from torchgevd.ofdm.detection import equalizer

NAMES = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}


def points(bits):
    """Sionna's points, and their labels."""
    labels = torch.tensor(list(itertools.product((0.0, 1.0), repeat=bits)), dtype=torch.float64)
    return Constellation("qam", bits, precision="double", device="cpu").points, labels


def link(bits, antennas=3, subcarriers=17, symbols=3, noise=0.1, number=0, coloured=True):
    """A slot with pilots on its first symbol, its exact estimate, and each user's bits (S, F, bits)."""
    generator, users = seed(number), len(bits)
    channel = normal(1, users, antennas, symbols, subcarriers, generator=generator)
    chosen = [torch.randint(2**count, (symbols, subcarriers), generator=generator) for count in bits]
    sent = torch.stack([points(count)[0][index] for count, index in zip(bits, chosen, strict=True)])
    pilots = sent * (torch.arange(symbols) == 0)[:, None]
    interference = definite(1, -(-subcarriers // 12), n=antennas, generator=generator)
    interference = noise * (interference if coloured else torch.eye(antennas, dtype=DOUBLE).expand_as(interference))
    roots = torch.linalg.cholesky(interference)[:, torch.arange(subcarriers) // 12]
    rest = torch.einsum("tfmn,tnsf->tmsf", roots, normal(*channel[:, 0].shape, generator=generator))
    grid = ofdm.Grid((channel * sent[:, None]).sum(1) + rest, pilots, 30e3)
    estimate = ofdm.Estimate(channel, torch.zeros(channel.shape, dtype=torch.float64), interference)
    return grid, estimate, [points(count)[1][index] for count, index in zip(bits, chosen, strict=True)]


def hints(sent, width):
    """Priors as a decoder gives them: the LLRs of the bits, seen in Gaussian noise."""
    signs = torch.stack([torch.nn.functional.pad(2 * bits - 1, (0, width - bits.shape[-1])) for bits in sent])[None]
    return signs + 2**0.5 * normal(*signs.shape, generator=seed(1), dtype=torch.float64)


def enumerated(grid, estimate, bits, prior, symbol, subcarrier):
    """Each user's extrinsic LLRs on one element, by a sum over all combinations of the users' symbols."""
    y, channel = grid.received[0, :, symbol, subcarrier], estimate.channel[0, :, :, symbol, subcarrier]
    combinations = torch.cartesian_prod(*(torch.arange(2**count) for count in bits)).view(-1, len(bits)).T
    sent, labels = ([points(n)[part][index] for n, index in zip(bits, combinations, strict=True)] for part in (0, 1))
    residual = y - torch.stack(sent, 1) @ channel
    weight = -(residual.conj() * torch.linalg.solve(estimate.interference[0, subcarrier // 12], residual.T).T).real
    priors = [prior[0, user, symbol, subcarrier, :count] for user, count in enumerate(bits)]
    weight = weight.sum(1) + sum(label @ own for label, own in zip(labels, priors, strict=True))
    return [
        torch.stack([weight[bit == 1].logsumexp(0) - weight[bit == 0].logsumexp(0) for bit in label.T]) - own
        for label, own in zip(labels, priors, strict=True)
    ]


@pytest.mark.parametrize("bits", NAMES)
def test_one_user_gets_the_exact_llrs(bits):
    grid, estimate, sent = link([bits])
    prior = hints(sent, bits)
    llr = ofdm.Detector(NAMES[bits])(grid, estimate, prior)
    for symbol, subcarrier in ((1, 0), (2, 11), (1, 12), (2, 16)):
        assert_close(llr[0, 0, symbol, subcarrier], enumerated(grid, estimate, [bits], prior, symbol, subcarrier)[0])
    assert not llr[:, :, 0].any()


def test_a_user_beside_known_ones_gets_the_exact_llrs():
    bits = [4, 2, 6]
    grid, estimate, sent = link(bits, noise=0.3)
    prior = hints(sent, 6)
    for user in (1, 2):
        prior[0, user, ..., : bits[user]] = 200 * (2 * sent[user] - 1)
    llr = ofdm.Detector(["16-QAM", "QPSK", "64qam"])(grid, estimate, prior)
    for symbol, subcarrier in ((1, 3), (2, 14)):
        assert_close(llr[0, 0, symbol, subcarrier, :4], enumerated(grid, estimate, bits, prior, symbol, subcarrier)[0])
    assert not llr[0, 0, ..., 4:].any() and not llr[0, 1, ..., 2:].any() and llr[0, 2, 1:].all()
    infinite = torch.where(prior.abs() < 100, prior, prior * torch.inf)
    assert_close(ofdm.Detector(["16qam", "qpsk", "64qam"])(grid, estimate, infinite), llr)


def test_two_unknown_users_come_close_to_enumeration():
    grid, estimate, sent = link([2, 2], noise=1.0)
    prior = hints(sent, 2)
    llr = ofdm.Detector("qpsk")(grid, estimate, prior)[0, :, 1].transpose(0, 1)
    exact = torch.stack([torch.stack(enumerated(grid, estimate, [2, 2], prior, 1, f)) for f in range(17)])
    labels = torch.stack(sent)[:, 1].transpose(0, 1)
    assert information(llr, labels) > 0.9 * information(exact, labels) > 0.5


def test_other_users_and_the_channels_error_count_as_noise():
    grid, estimate, _ = link([4, 2, 2, 2], antennas=2, subcarriers=12)
    error = torch.rand(1, 4, 2, 1, 1, dtype=torch.float64, generator=seed(2)).expand(estimate.channel.shape)
    stated = ofdm.Estimate(estimate.channel, error, estimate.interference)
    llr = ofdm.Detector(["16qam", "gaussian", "gaussian", "gaussian"])(grid, stated)
    others = estimate.channel[0, 1:, :, 2, 5]
    noise = estimate.interference + others.T @ others.conj() + error[0, :, :, 2, 5].sum(0).diag()
    alone = ofdm.Estimate(estimate.channel[:, :1], None, noise)
    assert_close(llr[0, 0, 2, 5], enumerated(grid, alone, [4], torch.zeros_like(llr), 2, 5)[0])
    assert not llr[0, 1:].any()


@pytest.mark.parametrize("spacing", [2, 16])
def test_users_have_the_blocks_of_their_pilots_unless_told_otherwise(spacing):
    _, estimate, sent = link([4, 4], antennas=1, subcarriers=144, noise=1e-6)
    place, labels = torch.arange(144), torch.stack(sent)
    own = torch.stack([place < 48, place >= 96])[:, None].expand(2, 3, 144)
    pilots = (own & (place % spacing == 0) & (torch.arange(3) == 0)[:, None]) + 0j
    symbols = points(4)[0][(labels @ torch.tensor([8.0, 4, 2, 1], dtype=torch.float64)).long()]
    received = (estimate.channel * torch.where(pilots != 0, pilots, symbols * own)[:, None]).sum(1)
    grid, detector = ofdm.Grid(received, pilots, 30e3), ofdm.Detector("16qam")
    for llr in (detector(grid, estimate), detector(grid, estimate, allocation=own)):
        assert torch.equal(llr[0].sign()[own & (pilots == 0)], 2 * labels[own & (pilots == 0)] - 1)
        assert not llr[0, 0, :, 48:].any() and not llr[0, 1, :, :80].any() and not llr[0][pilots != 0].any()
    assert not detector(grid, estimate, allocation=torch.tensor([1, 1, 0])[:, None])[:, :, 2].any()


def information(llr, labels):
    """What the LLRs carry of each bit, which is at most 1 and falls far below 0 if they are too sure."""
    return 1 - torch.nn.functional.softplus(-llr * (2 * labels - 1)).mean() / torch.tensor(2.0).log()


@pytest.mark.parametrize("antennas", [4, 8])
def test_interference_that_misses_the_pilots_is_rejected(antennas, monkeypatch):
    grid, estimate, sent = link([4, 4], antennas, 96, 6, coloured=False)
    generator, hit = seed(3), torch.tensor([0, 0, 0, 1, 1, 0]) > 0
    burst = normal(antennas, 1, 1, generator=generator) * normal(6, 96, generator=generator) * hit[:, None]
    jammed, detector = ofdm.Grid(grid.received + 10**0.5 * burst, grid.pilots, 30e3), ofdm.Detector("16qam")
    llr, labels = detector(jammed, estimate)[0], torch.stack(sent)
    assert information(llr[:, hit], labels[:, hit]) > 0.6
    monkeypatch.setattr(equalizer, "unforeseen", lambda excess, *_: 0 * excess)
    plain = detector(jammed, estimate)[0]
    assert information(plain[:, hit], labels[:, hit]) < 0 and torch.equal(plain[:, ~hit], llr[:, ~hit])


@pytest.mark.parametrize(("antennas", "subcarriers"), [(1, 12), (2, 12), (2, 100), (16, 12), (8, 200)])
def test_chance_is_hardly_ever_taken_for_interference(antennas, subcarriers):
    counts = (subcarriers - torch.arange(0, subcarriers, 12)).clamp(max=12)
    noise = normal(500, len(counts), 12, antennas, generator=seed(0)) * (torch.arange(12) < counts[:, None])[..., None]
    predicted = (counts[:, None, None] * torch.eye(antennas, dtype=DOUBLE)).expand(500, -1, -1, -1)
    found = equalizer.unforeseen(noise.mT @ noise.conj() - predicted, predicted, counts)
    assert found.any(-1).any(-1).double().mean() < 0.005


@pytest.mark.parametrize("level", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("noise", [1e-6, 0.0])
def test_clean_signals_of_any_level_in_single_precision(level, noise):
    grid, estimate, sent = link([8, 8], antennas=4, noise=1e-30)
    white = noise * level**2 * torch.eye(4).expand_as(estimate.interference) + 0j
    grid = ofdm.Grid(level * grid.received, grid.pilots, 30e3).to(torch.float32)
    llr = ofdm.Detector("256qam")(grid, ofdm.Estimate(level * estimate.channel, estimate.error_variance, white))
    assert llr.dtype == torch.float32 and torch.equal(llr[0, :, 1:] > 0, torch.stack(sent)[:, 1:] > 0)


def test_a_single_subcarrier():
    grid, estimate, sent = link([2], subcarriers=1, noise=0.01)
    assert torch.equal(ofdm.Detector("qpsk")(grid, estimate)[0, 0, 1:] > 0, sent[0][1:] > 0)


def test_silence_gives_no_information():
    grid, estimate, _ = link([2, 2])
    nothing = ofdm.Estimate(0 * estimate.channel, estimate.error_variance, 0 * estimate.interference)
    assert not ofdm.Detector("qpsk")(ofdm.Grid(0 * grid.received, grid.pilots, 30e3), nothing).any()


def test_its_gradient_is_exact_also_where_it_finds_interference():
    grid, estimate, _ = link([4, 2], antennas=2, subcarriers=12, symbols=2)
    received = grid.received + 5 * normal(2, 12, generator=seed(4))
    prior = normal(1, 2, 2, 12, 4, generator=seed(1), dtype=torch.float64)

    def llr(received, channel, error, interference, prior):
        estimate = ofdm.Estimate(channel, error, interference + interference.mH)
        return ofdm.Detector(["16qam", "qpsk"])(ofdm.Grid(received, grid.pilots, 30e3), estimate, prior)

    inputs = (received, estimate.channel, estimate.error_variance + 0.1, estimate.interference, prior)
    assert torch.autograd.gradcheck(llr, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


def test_a_batch_of_estimated_slots_is_detected_slot_by_slot():
    scenario = tg.WidebandScenario(antennas=4, users=2, resource_blocks=2, snr_db=10.0)
    grid = torch.utils.data.default_collate([scenario.sample(2, seed(number)).grid for number in range(2)])
    estimate, detector = ofdm.ChannelEstimator().posterior(grid), ofdm.Detector("qpsk")
    llr = detector(grid, estimate)
    assert llr.shape == (2, 2, 2, 14, 24, 2) and not llr[:, :, :, 2].any()
    assert_close(detector(grid[1], estimate[1]), llr[:, 1:], 1e-4)


def test_misuse_gets_an_error_with_its_cause():
    (grid, estimate, _), detector = link([2, 2]), ofdm.Detector("qpsk")
    for call, words in (
        (lambda: ofdm.Detector("8psk"), "256qam"),
        (lambda: ofdm.Detector(4), "16qam"),
        (lambda: ofdm.Detector(["qpsk"])(grid, estimate), "one for each"),
        (lambda: detector(grid.received, estimate), "needs Grid"),
        (lambda: detector(grid, estimate.channel), "posterior"),
        (lambda: detector(grid, link([2])[1]), "same grid"),
        (lambda: detector(grid, estimate, torch.zeros(1, 2, 3, 17, 4)), "real LLRs"),
        (lambda: detector(grid, estimate, torch.full((2,), torch.nan)), "NaN"),
        (lambda: detector(grid, estimate, allocation=torch.ones(17, 3)), "allocation has shape"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
