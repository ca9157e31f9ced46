"""The whole PUSCH receiver, on small links."""

import copy
import io

import numpy as np
import pytest
import torch
from sionna.phy import config, nr
from sionna.phy.mimo import StreamManagement

import torchgevd as tg
from tests.support import assert_close, normal, seed
from torchgevd.sionna import CellularLink, NeuralRxLink, PUSCHReceiver


def transmitter(users=1, layers=1, ports=1, mcs=14, table=1, blocks=2, change=lambda user: None, **options):
    config.seed = 0
    configs = [nr.PUSCHConfig(n_rnti=user + 1) for user in range(users)]
    for number, user in enumerate(configs):
        user.carrier.n_size_grid, user.tb.mcs_table, user.tb.mcs_index = blocks, table, mcs
        user.num_antenna_ports, user.num_layers = ports, layers
        user.dmrs.dmrs_port_set = list(range(number * layers, (number + 1) * layers))
        if ports > layers:
            user.precoding, user.tpmi = "codebook", 2
        change(user)
    return nr.PUSCHTransmitter(configs, **options)


def through(x, no, antennas=4, receivers=1):
    """``x`` ``[batch, tx, port, ...]`` through flat channels."""
    channel = normal(len(x), receivers, antennas, *x.shape[1:3], generator=seed(0), dtype=x.dtype)
    y = torch.einsum("brntp,btp...->brn...", channel, x)
    return y + no**0.5 * normal(*y.shape, generator=seed(1), dtype=x.dtype), channel


def mini_slot(user):
    user.mapping_type, user.symbol_allocation = "B", [3, 7]


def data_beside_pilots(user):
    user.dmrs.config_type, user.dmrs.num_cdm_groups_without_data, user.dmrs.additional_position = 2, 1, 1


@pytest.mark.parametrize(
    "options",
    [
        {"users": 2, "layers": 2, "ports": 4},
        {"mcs": 4, "blocks": 1, "change": mini_slot},
        {"users": 2, "mcs": 24, "table": 2, "change": data_beside_pilots},
        {"mcs": 20, "precision": "double"},
    ],
)
def test_it_takes_what_sionnas_receiver_takes(options):
    sender = transmitter(**options)
    x, bits = sender(2)
    found, passed = PUSCHReceiver(sender, return_tb_crc_status=True)(through(x, 1e-3, 8)[0], 1e-3)
    assert torch.equal(found, bits) and found.dtype == bits.dtype and passed.all() and passed.shape == bits.shape[:2]


def test_the_time_domain():
    sender = transmitter(users=2, output_domain="time")
    x, bits = sender(1)
    y = torch.nn.functional.pad(through(x, 0.01)[0], (2, 3))
    assert torch.equal(PUSCHReceiver(sender, input_domain="time", l_min=-2)(y, 0.01), bits)


def test_each_receiver_decodes_its_own_transmitter():
    sender = transmitter(users=2)
    x, bits = sender(2)
    y = torch.cat([through(x[:, 1:], 0.01)[0], through(x, 0.01)[0]], 1)
    receiver = PUSCHReceiver(sender, stream_management=StreamManagement(np.array([[0, 1], [1, 0]]), 1))
    reception = receiver.receive(y)
    assert torch.equal(reception.bits, bits) and reception.estimate.channel.shape == (2, 2, 1, 2, 4, 14, 24)


@pytest.mark.parametrize("one_drop", [False, True])
def test_the_reception_holds_the_status_the_llrs_and_the_estimate(one_drop):
    link = CellularLink(tg.LinearArray(4), users=2, cells=1, resource_blocks=2, slots=2)
    drop, sender = link.draw(0), link.transmitter()
    y = drop.received(0.01)
    y[1, ..., 3:, :] = normal(*y[1, ..., 3:, :].shape, generator=seed(0), dtype=y.dtype)
    bits, passed, llr, estimate = PUSCHReceiver(sender, link.array, rounds=2, one_drop=one_drop).receive(y)
    assert torch.equal(bits[0], drop.bits[0]) and passed.tolist() == [[True, True], [False, False]]
    assert torch.equal(nr.TBDecoder(sender._tb_encoder)(llr)[0][0], drop.bits[0])
    assert estimate.channel.shape[:-4] == ((1, 2) if one_drop else (2, 1, 1))
    assert tg.ofdm.nmse(estimate.channel.flatten(0, -5)[:1], drop.channel[:1]).max() < 0.01


@pytest.mark.filterwarnings("ignore:weak_users")
def test_without_early_stopping_its_llrs_have_a_gradient():
    sender = transmitter(users=2, blocks=1, precision="double")
    x, bits = sender(1)
    y, coded = through(x, 0.5, 2)[0].requires_grad_(), sender._tb_encoder(bits)
    receiver = PUSCHReceiver(sender, rounds=2, iterations=2, early_stop=False)
    with torch.inference_mode():
        receiver(y.detach())

    def loss(y):
        return torch.nn.functional.binary_cross_entropy_with_logits(receiver.receive(y).llr, coded)

    (gradient,), step = torch.autograd.grad(loss(y), y), 1e-6 * normal(*y.shape, generator=seed(2))
    assert_close((gradient.conj() * step).real.sum(), (loss(y + step) - loss(y - step)) / 2, 0.05)


def test_it_can_be_cast_copied_and_saved_after_a_call():
    sender = transmitter(blocks=1)
    (x, bits), receiver, file = sender(1), PUSCHReceiver(sender), io.BytesIO()
    y = through(x, 0.01)[0]
    receiver(y)
    torch.save(receiver, file)
    for other in (
        copy.deepcopy(receiver).to(torch.float32),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert torch.equal(other(y.numpy()), bits)


def test_misuse_gets_an_error_with_its_cause():
    sender, y = transmitter(users=2, blocks=1), torch.ones(1, 2, 2, 14, 12) + 0j
    for call, words in (
        (lambda: PUSCHReceiver(sender.resource_grid), "PUSCHTransmitter"),
        (lambda: PUSCHReceiver(sender, rounds=0), "rounds"),
        (lambda: PUSCHReceiver(sender, input_domain="time"), "l_min"),
        (lambda: PUSCHReceiver(sender, input_domain="time", l_min=0)(y), "sample"),
        (lambda: PUSCHReceiver(sender, stream_management=StreamManagement(np.ones((1, 1)), 1)), "2 transmitters"),
        (lambda: PUSCHReceiver(sender)(y), "which receiver"),
        (lambda: PUSCHReceiver(sender)(y.mT), "swapped"),
        (lambda: PUSCHReceiver(sender)(y[:, :1] * torch.nan), "NaN|finite"),
        (lambda: NeuralRxLink(mcs=40), "table 1"),
        (lambda: CellularLink(speed=-1.0), "at least 0"),
        (lambda: CellularLink(array=8), "LinearArray"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def failed(link, snr_db, seeds, receiver):
    drops = [link.draw(number) for number in seeds]
    return sum(
        int((receiver(drop.received(link.no(snr_db)), link.no(snr_db)) != drop.bits).any(-1).sum()) for drop in drops
    )


def test_its_rounds_lose_fewer_fast_users_than_one_pass_or_sionna():
    link = CellularLink(tg.LinearArray(4), users=2, cells=1, resource_blocks=3, speed=30.0)
    sender = link.transmitter()
    receivers = PUSCHReceiver(sender), PUSCHReceiver(sender, rounds=1, iterations=20), nr.PUSCHReceiver(sender)
    whole, first, default = (failed(link, 18, range(6), receiver) for receiver in receivers)
    assert whole < min(first, default)


def test_it_decodes_beside_a_burst_that_misses_the_pilots():
    link = CellularLink(tg.LinearArray(4), users=2, cells=1, resource_blocks=3, burst_db=10.0)
    ours, default = (failed(link, 18, range(3), kind(link.transmitter())) for kind in (PUSCHReceiver, nr.PUSCHReceiver))
    assert ours == 0 and default >= 4


def test_it_finds_the_neighbours_in_any_slot():
    def later(cell):
        def change(user):
            user.carrier.n_cell_id, user.carrier.slot_number, user.symbol_allocation = cell, 7, [0, 10]

        return change

    own, other = (transmitter(blocks=6, change=later(cell)) for cell in (1, 2))
    y, channel = through(torch.cat([own(1)[0], 3 * other(1)[0]], 1), 0.01, 2)
    estimates = [
        PUSCHReceiver(own, neighbors=search).receive(y).estimate.channel[0, 0, 0, 0] for search in (True, False)
    ]
    found, blind = ((estimate - channel[0, 0, :, 0, :, None]).abs().square().mean() for estimate in estimates)
    assert found < blind / 2


def test_it_follows_a_new_slot_number():
    first, later = (transmitter(change=lambda user, n=n: setattr(user.carrier, "slot_number", n)) for n in (0, 7))
    x, bits = later(2)
    y = through(x, 0.01)[0]
    for name, value in (("transmitter", later), ("slot_number", 7), ("resource_grid", later.resource_grid)):
        receiver = PUSCHReceiver(first)
        setattr(receiver, name, value)
        assert torch.equal(receiver(y), bits) and not list(receiver.state_dict())
    receiver.channel_estimator.resource_grid = [later.resource_grid, first.resource_grid]
    x, sent = first(2)
    assert torch.equal(receiver(torch.stack([y[0], through(x, 0.01)[0][1]])), torch.stack([bits[0], sent[1]]))
    receiver.resource_grid = transmitter(change=data_beside_pilots).resource_grid
    with pytest.raises(ValueError, match="transmitter assigned"):
        receiver(y)


def test_the_state_of_a_receiver_with_its_own_search_still_loads():
    PUSCHReceiver(transmitter()).load_state_dict({"_search._extra_state": tg.nr.NeighborSearch().get_extra_state()})


def test_the_estimator_searches_for_other_cells_unless_told_not_to():
    def change(cell):
        def apply(user):
            user.carrier.n_cell_id, user.carrier.slot_number = cell, 7
            mini_slot(user)

        return apply

    own, other = (transmitter(blocks=6, change=change(cell)) for cell in (1, 2))
    y, channel = through(torch.cat([own(1)[0], 3 * other(1)[0]], 1), 0.01, 2)
    estimates = (tg.sionna.ChannelEstimator(own.resource_grid, **x)(y)[0] for x in ({}, {"neighbors": False}))
    found, blind = ((x[0, 0, :, 0, 0] - channel[0, 0, :, 0, :, None]).abs().square().mean() for x in estimates)
    assert found < blind / 2
