"""The PUSCH receiver on grants of its own, with no Sionna."""

import pickle
import random

import pytest
import torch

import torchgevd as tg
from tests.support import assert_close, normal, seed
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.nr import Grant, PUSCHReceiver
from torchgevd.nr.receiving.detection import Detection
from torchgevd.signals.numerology import symbol_time

SPACING = 30e3
pytestmark = pytest.mark.filterwarnings("ignore::torchgevd.EstimationWarning")


def link(grants, width, no, antennas=4, batch=(), slot=3, delay=0.0, offset=0.0, draw=0):
    """The grants' bits, what is received through flat channels, and those channels."""
    bits = [torch.randint(2, (*batch, x.size), generator=seed(k)).float() for k, x in enumerate(grants)]
    sent = tg.nr.transmit(grants, bits, width, slot)
    turns = offset * symbol_time(SPACING) * torch.arange(14)[:, None] - delay * SPACING * torch.arange(12 * width)
    channel = normal(*sent.shape[:-2], antennas, 1, 1, generator=seed(draw), dtype=sent.dtype)
    channel = channel / channel.abs().square().mean(-3, keepdim=True).sqrt() * torch.exp(2j * torch.pi * turns)
    signal = (channel * sent[..., None, :, :]).sum(-4)
    return bits, signal + no**0.5 * normal(*signal.shape, generator=seed(draw + 100), dtype=sent.dtype), channel


def decoded(reception, bits):
    return [
        bool(ok.all()) and torch.equal(x, y)
        for ok, x, y in zip(reception.crc_status, reception.bits, bits, strict=True)
    ]


MIXED = [
    Grant(rnti=1, allocation=range(3), mcs=20, mcs_table=2, ports=(0, 1), additional_position=1),
    Grant(rnti=2, allocation=range(2, 4), mcs=0, ports=(2,), additional_position=1, data_id=9),
    Grant(rnti=3, allocation=[4], second_hop=7, mcs=12, transform_precoding=True, n_id=40),
    Grant(rnti=4, allocation=[5, 8], mcs=9, config_type=2, cdm_groups_without_data=1, symbol_allocation=(0, 8)),
    Grant(rnti=5, allocation=[5, 6], mcs=3, mcs_table=3, mapping_type="B", symbol_allocation=(9, 4), n_scid=1),
]


@pytest.mark.parametrize("options", [{}, {"early_stop": False, "rounds": 2, "iterations": 3}])
def test_each_user_has_its_own_grant(options):
    bits, received, channel = link(MIXED, 9, 1e-3)
    reception = PUSCHReceiver(**options)(received, MIXED, 3, SPACING)
    assert all(decoded(reception, bits))
    if options:
        inside = torch.stack([x.hops(9).any(0) for x in MIXED for _ in range(x.layers)])[:, None]
        assert tg.ofdm.nmse(reception.estimate.channel, (channel * inside)[None]).max() < 2e-3
        assert [x.shape for x in reception.symbols] == [
            (x.layers, x.coded_bits // x.layers // x.bits_per_symbol) for x in MIXED
        ]
        assert_close(torch.cat(reception.evm) ** 2 * torch.cat(reception.sinr), torch.ones(6), 0.4)


@pytest.mark.parametrize("number", [*range(3), *(pytest.param(x, marks=pytest.mark.slow) for x in range(3, 60))])
def test_random_grants_come_through(number):
    choose, grants = random.Random(number), []
    while len(grants) < 2:
        start, first, precoded = choose.randrange(3), choose.choice([0, 0, 1, 5]), choose.random() < 0.3
        settings = {"mcs": choose.randrange(27), "mcs_table": choose.choice([1, 2, 3]), "n_id": choose.randrange(1008)}
        settings |= {"config_type": choose.choice([1, 2]), "length": choose.choice([1, 1, 2])}
        settings |= {"mapping_type": choose.choice("AB"), "symbol_allocation": (first, choose.randint(4, 14 - first))}
        settings |= {"ports": choose.sample(range(4), choose.choice([1, 2])), "transform_precoding": precoded}
        settings |= {
            "second_hop": choose.choice([None, None, 6 * len(grants) + 3]),
            "additional_position": choose.randrange(3),
        }
        blocks = range(6 * len(grants) + start, 6 * len(grants) + start + choose.randint(1, 3))
        try:
            grant = Grant(rnti=choose.randrange(2**16), allocation=blocks, **settings)
        except ValueError:
            continue
        grants += [grant] * (grant.size + 24 < 0.93 * grant.coded_bits)
    bits, received, _ = link(grants, 12, 3e-4, delay=choose.uniform(0, 1e-6), draw=number)
    assert all(decoded(PUSCHReceiver()(received, grants, 3, SPACING), bits))


@pytest.mark.parametrize("limit", [None, 2000])
def test_retransmissions_add_up_until_the_block_passes(limit):
    first = Grant(rnti=1, allocation=range(3), mcs=16, buffer_size=limit)
    receiver, soft, passed = PUSCHReceiver(rounds=2), None, []
    for slot, grant in enumerate([first, first.retransmission(2, mcs=29, allocation=range(4))]):
        bits, received, _ = link([grant], 4, 0.7, 2, slot=slot, draw=slot)
        alone, both = (receiver(received, [grant], slot, SPACING, earlier) for earlier in (None, soft))
        passed, soft = passed + decoded(alone, bits) + decoded(both, bits), both.soft
    assert passed == [False, False, False, True] and soft[0].shape == (3000 if limit else 50 * 128,)


def test_a_batch_has_a_slot_number_for_each_item_and_may_hold_silence():
    grants, slots = (
        [Grant(rnti=1, allocation=range(2), mcs=9), Grant(rnti=2, allocation=range(2), mcs=9, ports=1)],
        [4, 5, 19],
    )
    bits, received, _ = link(grants, 2, 0.05, batch=(2, 3), slot=slots)
    received[0, 1], received[1, 2] = 0, normal(4, 14, 24, generator=seed(5), dtype=received.dtype)
    with parts_of_at_most(4):
        reception = PUSCHReceiver(rounds=2)(received, grants, slots, SPACING)
    for found, passed, sent in zip(reception.bits, reception.crc_status, bits, strict=True):
        assert passed.tolist() == [[True, False, True], [True, True, False]] and torch.equal(
            found[passed], sent[passed]
        )
    assert reception.estimate.channel.shape == (2, 3, 1, 2, 4, 14, 24) and not reception.soft[0][0, 1].any()
    assert reception.sinr[0][0, 1] == 0 and all(x.isfinite().all() for x in reception.evm + reception.delay)


def test_the_slots_that_stay_in_a_batch_get_what_they_get_alone():
    grants = [Grant(rnti=1, allocation=range(2), mcs=14, additional_position=1)]
    received = link(grants, 2, 0.9, batch=(5,))[1].to(torch.complex128)
    received[1] = link(grants, 2, 0.6, batch=(5,))[1][1]
    receiver = PUSCHReceiver(rounds=3, neighbors=False)
    together, alone = (receiver(x, grants, 3, SPACING) for x in (received, received[3]))
    assert together.crc_status[0][1] and not alone.crc_status[0]
    assert_close(together.soft[0][3], alone.soft[0], 0.05)


def test_only_the_slots_and_users_that_need_the_estimator_get_it(monkeypatch):
    grants = [Grant(rnti=1, allocation=range(3), mcs=4), Grant(rnti=2, allocation=[3, 4], mcs=14)]
    bits, received, _ = link(grants, 5, 0.01, batch=(3,), delay=1.5e-6)
    jammer = normal(4, 1, 1, generator=seed(7), dtype=received.dtype) * normal(
        14, 24, generator=seed(8), dtype=received.dtype
    )
    received[1, ..., 36:] += 3 * jammer
    solve, solved = tg.ofdm.ChannelEstimator.solve, []
    monkeypatch.setattr(tg.ofdm.ChannelEstimator, "solve", lambda self, grid: solved.append(grid) or solve(self, grid))
    assert all(decoded(PUSCHReceiver()(received, grants, 3, SPACING), bits))
    assert [x.received.shape for x in solved] == [(1, 1, 4, 14, 24)]


@pytest.mark.filterwarnings("error::torchgevd.EstimationWarning")
def test_only_the_filter_solves_for_the_users_of_other_cells(monkeypatch):
    ours, other = (Grant(rnti=n_id, allocation=range(6), mcs=14, n_id=n_id) for n_id in (1, 2))
    bits, received, _ = link([ours], 6, 0.05, 8)
    seen = {}

    def watch(stage, name):
        call = getattr(stage, name)

        def watched(self, grid, *others):
            seen[name] = grid.neighbors
            return call(self, grid, *others)

        monkeypatch.setattr(stage, name, watched)

    watch(tg.ofdm.LikelihoodCovariance, "forward")
    watch(tg.ofdm.MMSEFilter, "solve")
    assert decoded(PUSCHReceiver()(received + 3 * link([other], 6, 0, 8, draw=1)[1], [ours], 3, SPACING), bits) == [
        True
    ]
    assert seen["forward"] is None and seen["solve"].shape == (1, 1, 1, 14, 72)


def test_the_first_pass_cancels_one_user_to_hear_another_on_one_antenna(monkeypatch):
    grants = [Grant(rnti=k, allocation=range(4), mcs=4, ports=2 * k, additional_position=1) for k in range(2)]
    bits, both, _ = link(grants, 4, 0.0, 1)
    received = both - 0.7 * link(grants[:1], 4, 0.01, 1)[1]  # The first user is 10 dB weaker.
    monkeypatch.setattr(Detection, "estimate", lambda *_: None)
    assert decoded(PUSCHReceiver()(received, grants, 3, SPACING), bits) == [True, True]
    monkeypatch.setattr(Detection, "cancel", lambda *_: None)
    assert decoded(PUSCHReceiver()(received, grants, 3, SPACING), bits) == [False, True]


@pytest.mark.parametrize("scale", [1e-30, 1e-18, 1e19])
def test_the_signals_scale_changes_nothing(scale):
    grants = [Grant(rnti=1, allocation=range(2), mcs=14)]
    bits, received, _ = link(grants, 2, 0.3)
    batch = PUSCHReceiver(rounds=2)(torch.stack([received, scale * received]), grants, 3, SPACING)
    assert decoded(batch, [bits[0].expand(2, -1)]) == [True]
    assert_close(batch.sinr[0][1], batch.sinr[0][0], 0.01)
    assert_close(batch.estimate.channel[1].cdouble() / scale, batch.estimate.channel[0].cdouble(), 0.01)


@pytest.mark.parametrize("precoded", [False, True])
def test_zeroed_data_are_erasures(precoded):
    grants = [Grant(rnti=1, allocation=range(4), mcs=11, transform_precoding=precoded)]
    bits, received, channel = link(grants, 4, 0.2, batch=(2,))
    received[0, :, 12:] = 0
    reception = PUSCHReceiver(rounds=2, iterations=8, early_stop=False)(received, grants, 3, SPACING)
    assert decoded(reception, bits) == [True]
    silent = grants[0].code.from_buffers(reception.soft[0]).abs() < 1e-5
    assert silent[0, -2 * 48 * 4 :].all() and not silent[1].any()
    assert tg.ofdm.nmse(reception.estimate.channel, channel[:, None]).max() < 0.01


def test_a_hop_may_hold_nothing_but_pilots():
    grants = [Grant(rnti=1, allocation=range(4), second_hop=1, mcs=4, mapping_type="B", symbol_allocation=(10, 3))]
    bits, received, _ = link(grants, 5, 0.01)
    reception = PUSCHReceiver()(received, grants, 3, SPACING)
    assert decoded(reception, bits) == [True] and reception.evm[0] < 0.1


def test_it_measures_the_sinr_the_evm_the_delay_and_the_offset():
    grants = [Grant(rnti=1, allocation=range(4), mcs=9, additional_position=1)]
    reception = PUSCHReceiver()(link(grants, 4, 0.04, delay=4e-7, offset=-300.0)[1], grants, 3, SPACING)
    reception = pickle.loads(pickle.dumps(reception))
    found = [float(x[0]) for x in (reception.sinr, reception.evm, reception.delay, reception.offset)]
    assert found == pytest.approx([100, 0.1, 4e-7, -300], rel=0.12)


@pytest.mark.parametrize("precoded", [False, True])
@pytest.mark.parametrize(
    ("additional", "offset", "mcs", "no"), [(0, 350.0, 14, 0.05), (1, 1700.0, 14, 0.05), (0, -700.0, 4, 2.0)]
)
def test_an_offset_that_the_pilots_cannot_show_loses_nothing(additional, offset, mcs, no, precoded):
    grants = [Grant(rnti=1, allocation=range(4), mcs=mcs, additional_position=additional, transform_precoding=precoded)]
    bits, received, _ = link(grants, 4, no, batch=(2,), offset=offset)
    reception = PUSCHReceiver()(received, grants, 3, SPACING)
    assert decoded(reception, bits) == [True] and (reception.offset[0] - offset).abs().max() < 20 + 20 * no


def test_a_known_channel_takes_the_estimators_place():
    grants = [Grant(rnti=1, allocation=[1], mcs=14, transform_precoding=True)]
    bits, received, channel = link(grants, 2, 0.1, batch=(2,))
    received[..., 2, :] = 0
    truth = tg.ofdm.Estimate(channel[:, None], torch.zeros(1), 0.1 * torch.eye(4))
    assert decoded(PUSCHReceiver()(received, grants, 3, SPACING, estimate=truth), bits) == [True]


def test_the_soft_bits_have_a_gradient():
    grants = [Grant(rnti=1, allocation=[0], mcs=4, transform_precoding=True)]
    received = link(grants, 1, 1.0, 2)[1].to(torch.complex128).requires_grad_()
    receiver = PUSCHReceiver(rounds=2, iterations=2, early_stop=False, neighbors=False)

    def loss(y):
        return receiver(y, grants, 3, SPACING).soft[0].sin().sum()

    (gradient,), step = torch.autograd.grad(loss(received), received), 1e-6 * normal(2, 14, 12, generator=seed(2))
    assert_close((gradient.conj() * step).real.sum(), (loss(received + step) - loss(received - step)) / 2, 0.05)


def test_misuse_gets_an_error_with_its_cause():
    grant, receiver = Grant(rnti=1, allocation=[1], mcs=4), PUSCHReceiver()
    (bits,), y, _ = link([grant], 2, 0.1)
    for call, words in (
        (lambda: receiver(y.mT, [grant], 0, SPACING), "swapped"),
        (lambda: receiver(y, grant, 0, SPACING), "list"),
        (lambda: receiver(y[..., :12], [grant], 0, SPACING), "reaches resource block 1"),
        (lambda: receiver(y, [grant], [0, 1], SPACING), "slot has 2"),
        (lambda: receiver(y, [grant], 0, 30), "spacing"),
        (lambda: receiver(y * torch.nan, [grant], 0, SPACING), "NaN|finite"),
        (lambda: receiver(y, [grant], 0, SPACING, [None, None]), "earlier has 2"),
        (lambda: receiver(y, [grant], 0, SPACING, [torch.zeros(7)]), "same transport block"),
        (lambda: PUSCHReceiver(tg.LinearArray(8))(y, [grant], 0, SPACING), "same N"),
        (lambda: receiver(y[:1].expand(10**6, -1, -1), [grant], 0, SPACING), "antennas = 1,000,000.*memory"),
        (lambda: receiver(y.expand(10**9, -1, -1, -1), [grant], 0, SPACING), "slots = 1,000,000,000.*memory"),
        (lambda: grant.replace(transform_precoding="no"), "False, True"),
        (lambda: tg.nr.transmit([grant], [bits[1:]], 2, 0), f"{grant.size}"),
        (lambda: tg.nr.transmit([grant], [255 * bits], 2, 0), "bytes"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
