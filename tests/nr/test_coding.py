"""The shared channel's coding, against Sionna wherever that has the case, and else against the standard's own loops."""

import random

import numpy as np
import pytest
import torch
from sionna.phy import fec, nr

import torchgevd as tg
from tests.support import assert_close, normal, seed
from torchgevd.nr.coding import ldpc
from torchgevd.nr.coding.code import Code
from torchgevd.nr.coding.crc import CHUNK, CRC16, CRC24A, CRC24B
from torchgevd.nr.coding.decoding import CERTAIN, Decoding, decode
from torchgevd.nr.coding.sizes import Segments, modulation_and_rate, transport_block_size
from torchgevd.signals.sequences import gold_sequence
from torchgevd.sionna.pusch import codes_of


def random_bits(*shape):
    return torch.randint(2, shape, generator=seed(0)).float()


def sent(code, noise, bits=None):
    """A transport block for each ``noise``, and its buffers after BPSK in that noise."""
    bits = random_bits(len(noise), code.segments.size) if bits is None else bits
    coded, noise = code.encode(bits).float(), torch.tensor(noise)[:, None]
    heard = 2 * coded - 1 + noise.sqrt() * normal(*coded.shape, generator=seed(1), dtype=torch.float32)
    return bits, code.to_buffers(2 * heard / noise)


def code_of(size, coded, **options):
    return Code(Segments.of(size, size / coded), coded, 4, 1, 2**15 + 3, **options)


@pytest.mark.parametrize("precoded", [False, True])
@pytest.mark.parametrize("table", [1, 2, 3])
def test_the_mcs_tables_are_sionnas(table, precoded):
    # Sionna numbers the two tables for transform precoding 1 and 2.
    own = precoded and table != 2
    count = 28 if precoded or table == 2 else 29
    theirs = nr.utils.decode_mcs_index(torch.arange(count), (table + 1) // 2 if own else table, True, own)
    assert [modulation_and_rate(i, table, precoded) for i in range(count)] == list(
        zip(*(x.tolist() for x in theirs), strict=True)
    )
    reserved = [modulation_and_rate(i, table, precoded) for i in range(count, 32)]
    assert reserved == [(bits, None) for bits in ([2, 4, 6, 8] if table == 2 else [2, 2, 4, 6][count - 28 :])]


def test_the_sizes_are_sionnas():
    choose = random.Random(0)
    for _ in range(200):
        bits, rate = modulation_and_rate(choose.randrange(28), choose.choice([1, 2, 3]), False)
        coded = bits * round(2 ** choose.uniform(8, 17))
        size, length, blocks, *_ = nr.utils.calculate_tb_size(
            bits, rate, max(24, coded * rate), coded, return_cw_length=False
        )
        segments = Segments.of(transport_block_size(coded * rate, rate), rate)
        assert (segments.size, segments.length, segments.blocks) == (size, length, blocks)


@pytest.mark.parametrize(("crc", "name"), [(CRC16, "CRC16"), (CRC24A, "CRC24A"), (CRC24B, "CRC24B")])
def test_the_crcs_are_sionnas(crc, name):
    for length in (24, CHUNK + 1 if crc is CRC24A else 300):
        bits = crc.attach(random_bits(2, length))
        assert torch.equal(bits, fec.crc.CRCEncoder(name)(bits[:, :length]))
        bits[1, 0] = 1 - bits[1, 0]
        assert crc.passes(bits).tolist() == [True, False]


# These have each number of used columns, both graphs, and two code blocks of unequal length.
@pytest.mark.parametrize(
    ("size", "coded"), [(24, 96), (208, 400), (552, 1200), (848, 1000), (3848, 15804), (8456, 12004)]
)
def test_the_coded_bits_are_sionnas(size, coded):
    encoder, bits = nr.TBEncoder(size, coded, size / coded, 4, n_rnti=1, n_id=3), random_bits(2, size)
    assert torch.equal(code_of(size, coded).encode(bits).float(), encoder(bits))


@pytest.mark.parametrize("base", [1, 2])
def test_the_words_of_each_set_of_liftings_pass_all_of_sionnas_checks(base):
    for lifting in (16, 24, 20, 14, 18, 22, 26, 15):
        graph = ldpc.Graph(base, lifting)
        word = ldpc.encode(graph, random_bits(1, graph.systematic * lifting))[0, :-1]
        theirs = fec.ldpc.LDPC5GEncoder(64, 128)
        checks = theirs._lift_basegraph(theirs._load_basegraph(ldpc.LIFTINGS[lifting], f"bg{base}"), lifting)
        assert word.any() and not (checks @ word.numpy() % 2).any()


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize(("size", "coded", "limit"), [(104, 2000, None), (848, 1000, None), (848, 1000, 1001)])
def test_rate_matching_is_the_standards_loop(size, coded, limit, rv):
    code, bits = code_of(size, coded, rv=rv, buffer_size=limit), random_bits(1, size)
    graph, z = code.segments.graph, code.segments.graph.lifting
    d = ldpc.encode(graph, CRC16.attach(bits))[0, 2 * z : -1].tolist()
    d[size + 16 - 2 * z : (graph.systematic - 2) * z] = [None] * (graph.systematic * z - size - 16)
    buffer = len(d) if limit is None else int(limit / (2 / 3))
    share = [0, 17 / 66, 33 / 66, 56 / 66][rv] if graph.base == 1 else [0, 13 / 50, 25 / 50, 43 / 50][rv]
    e, j = [], int(share * buffer / z + 1e-9) * z
    while len(e) < coded:
        e, j = e + [bit for bit in [d[j % buffer]] if bit is not None], j + 1
    f = [e[i * coded // 4 + j] for j in range(coded // 4) for i in range(4)]
    assert code.encode(bits)[0].tolist() == (np.array(f) ^ gold_sequence(np.array(code.seed), coded)).tolist()


def test_it_decodes_as_well_as_sionna_in_half_the_iterations():
    code, encoder = code_of(504, 1000), nr.TBEncoder(504, 1000, 0.504, 4, n_rnti=1, n_id=3)
    bits, soft = sent(code, [0.68] * 60)
    found, passed = decode(code, soft, 10)
    theirs = nr.TBDecoder(encoder)(code.from_buffers(soft))[1]
    assert torch.equal(passed, (found == bits).all(-1)) and 60 > passed.sum() >= theirs.sum() - 2 > 10


@pytest.mark.parametrize(("size", "coded"), [(104, 400), (3848, 15804)])
def test_several_calls_give_what_one_gives(size, coded):
    code = code_of(size, coded)
    _, soft = sent(code, [1.0, 4.0])
    once, thrice = (Decoding(code, 2, soft, early_stop=False) for _ in range(2))
    once.iterate(soft, 3)
    for _ in range(3):
        thrice.iterate(soft, 1)
    assert_close(thrice.extrinsic(), once.extrinsic(), 1e-3)


def test_a_block_that_passes_is_certain_and_is_kept():
    code = code_of(104, 400)
    bits, soft = sent(code, [0.5, 9.0])
    decoding = Decoding(code, 2, soft)
    decoding.iterate(soft, 10)
    assert decoding.finished.tolist() == [True, False]
    assert (code.from_buffers(decoding.extrinsic())[0] * (2.0 * code.encode(bits)[0] - 1) >= CERTAIN).all()
    decoding.iterate(torch.stack([-soft[0], sent(code, [0.1, 0.1])[1][1]]), 10)
    assert decoding.finished.all() and torch.equal(decoding.result()[0], bits)


def test_a_block_of_zeros_passes_and_silence_does_not():
    code = code_of(8456, 12004)
    _, soft = sent(code, [0.1] * 3, torch.zeros(3, 8456))
    soft[1], soft[2, code.buffer :] = 0, 0
    assert decode(code, soft, 5)[1].tolist() == [True, False, False]


def test_a_crc_that_passes_by_chance_does_not_end_the_decoding():
    code = code_of(104, 400)
    bits, soft = sent(code, [0.1, 0.1])
    word = ldpc.encode(code.segments.graph, CRC16.attach(bits)).float()
    word[1, : code.segments.length] = word[0, : code.segments.length]
    decoding = Decoding(code, 2, soft)
    assert decoding._decide(1 - 2 * word).tolist() == [False, True]


def test_the_decoder_has_a_gradient_even_where_a_bit_is_erased():
    code = code_of(24, 96)
    soft = sent(code, [1.5])[1].double()
    soft[0, :3] = 0

    def extrinsic(soft):
        decoding = Decoding(code, 1, soft, early_stop=False)
        decoding.iterate(soft, 3)
        return decoding.extrinsic()[:, :8]

    heard = torch.arange(soft.shape[1]) < 12
    assert torch.autograd.gradcheck(
        lambda x: extrinsic(soft.masked_scatter(heard, x)), soft[0, :12].clone().requires_grad_()
    )


@pytest.mark.parametrize(("layers", "mcs", "table", "kind"), [(1, 7, 1, 1), (2, 22, 2, 2), (4, 20, 3, 1)])
def test_a_transmission_is_sionnas(layers, mcs, table, kind):
    config = nr.PUSCHConfig(n_rnti=17, num_layers=layers, num_antenna_ports=layers)
    config.carrier.n_size_grid, config.carrier.n_cell_id, config.carrier.slot_number = 3, 7, 5
    config.tb.mcs_table, config.tb.mcs_index, config.dmrs.config_type, config.dmrs.additional_position = (
        table,
        mcs,
        kind,
        1,
    )
    theirs, bits = nr.PUSCHTransmitter(config)(2)
    settings = {"mcs_table": table, "ports": range(layers), "config_type": kind, "additional_position": 1}
    grant = tg.nr.Grant(rnti=17, allocation=range(3), mcs=mcs, n_id=7, **settings)
    assert_close(tg.nr.transmit([grant], [bits[:, 0]], 3, slot=5), theirs[:, 0], 1e-6)


def test_the_base_graph_follows_the_target_rate_and_the_adapter_follows_sionna():
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid, config.tb.mcs_index = 3, 9  # The target rate is below 0.67, and the true one above.
    transmitter = nr.PUSCHTransmitter(config)
    (x, bits), (theirs,) = transmitter(1), codes_of(transmitter)
    assert (tg.nr.Grant(rnti=1, allocation=range(3), mcs=9).code.segments.graph.base, theirs.segments.graph.base) == (
        2,
        1,
    )
    assert torch.equal(tg.sionna.PUSCHReceiver(transmitter)(x), bits)


@pytest.mark.parametrize(("size", "coded"), [(104, 400), (848, 1000)])
def test_the_redundancy_versions_are_sionnas(size, coded):
    bits, scrambling = random_bits(2, size), torch.from_numpy(gold_sequence(np.array(2**15 + 3), coded))
    theirs = fec.ldpc.LDPC5GEncoder(size + 16, coded, 4)(CRC16.attach(bits), rv=[0, 1, 2, 3])
    ours = torch.stack([code_of(size, coded, rv=rv).encode(bits) ^ scrambling for rv in range(4)], 1)
    assert torch.equal(ours.float(), theirs)


def test_hopping_and_transform_precoding_move_and_spread_the_same_symbols():
    plain = tg.nr.Grant(rnti=1, allocation=range(1, 3), mcs=5, dmrs_symbols=(2, 7))
    moved = plain.replace(dmrs_symbols=None, second_hop=4, transform_precoding=True)
    first, second = (tg.nr.transmit([x], [random_bits(plain.size)], 6, 0)[0] for x in (plain, moved))
    hops, data = torch.cat([second[:7, 12:36], second[7:, 48:]]), [s for s in range(14) if s not in (2, 7)]
    assert_close(torch.fft.ifft(hops[data], norm="ortho"), first[data, 12:36], 1e-5)
    assert not second[:7, 36:].any() and not second[7:, :48].any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mcs": 32}, "0 to 31"),
        ({"mcs": 29}, "retransmission"),
        ({"mcs_table": 0}, "mcs_table"),
        ({"rnti": 2**16}, "rnti"),
        ({"rv": 4}, "rv"),
        ({"allocation": []}, "allocation"),
        ({"allocation": range(10**9)}, "allocation"),
        ({"ports": (0, 0)}, "different port"),
        ({"ports": (0, 1), "transform_precoding": True}, "one layer"),
        ({"dmrs_symbols": (2, 13), "symbol_allocation": (0, 10)}, "dmrs_symbols"),
        ({"mapping_type": "B", "symbol_allocation": (3, 1)}, "needs data"),
        ({"tb_size": 10**9}, "at most"),
        ({"tb_size": 9001}, "standard's sizes"),
        ({"buffer_size": 24}, "buffer_size"),
    ],
)
def test_a_grant_that_the_standard_lacks_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        tg.nr.Grant(**{"rnti": 1, "allocation": range(4), "mcs": 9} | changes)


def test_a_grant_is_a_value():
    grant = tg.nr.Grant(rnti=np.int64(1), allocation=np.arange(4), mcs=9, ports=0)
    assert {grant} == {tg.nr.Grant(rnti=1, allocation=[3, 2, 1, 0], mcs=9)}
    assert grant.replace(mcs=20).size > grant.size == grant.retransmission(2, mcs=31).size
