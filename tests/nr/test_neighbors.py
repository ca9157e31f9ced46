"""The search for other cells."""

import numpy as np
import pytest
import torch

import torchgevd as tg
from tests.support import FILES, seed
from torchgevd import nr
from torchgevd.nr.despreading import whitened
from torchgevd.nr.identities import candidate_list, lagged, margins, read_slots
from torchgevd.ofdm import Grid


def heard(own, *others, antennas=8, noise=0.01, draw=0, late=0.0):
    """A grid of the users of `own`, beside those of `others`. Each has three paths, and the others come `late`."""
    pilots, generator = torch.cat([own, *others], 1), seed(draw)
    delays = 0.02 * torch.rand(pilots.shape[1], 3, 1, generator=generator)
    delays[own.shape[1] :] += late
    gains = torch.randn(*pilots.shape[:2], antennas, 3, dtype=torch.complex64, generator=generator) / 3**0.5
    channel = gains @ torch.exp(-2j * torch.pi * delays * torch.arange(own.shape[-1]))
    received = torch.einsum("tknf,tksf->tnsf", channel, pilots)
    return Grid(received + noise**0.5 * torch.randn(received.shape, dtype=gains.dtype, generator=generator), own, 30e3)


@pytest.mark.parametrize(
    "settings, ports",
    [
        ({"n_scid": 1}, [0, 3]),
        ({"config_type": 2, "cdm_groups_without_data": 2}, [1, 2]),
        ({"length": 2, "additional_position": 1}, [1, 4, 6]),
        ({"first_resource_block": 7, "additional_position": 2}, [2]),
    ],
)
def test_the_pilots_are_those_that_were_sent(settings, ports):
    slots, first = [19, 0], settings.get("first_resource_block", 0)
    own = nr.dmrs([0, 2], 12, slots, n_id=500, **settings | {"config_type": 1, "n_scid": 0})
    sent = [nr.dmrs(ports, 12, slots, n_id=77, **settings), nr.dmrs(0, 12, slots, n_id=1007, **settings)]
    found = nr.find_neighbors(heard(own, *sent, late=0.03), slots, first_resource_block=first)
    assert found.n_id == [77, 1007] and found.cells[0].ports == tuple(ports)
    torch.testing.assert_close(found.pilots, torch.cat(sent, 1))
    assert all(0.4 < power < 2.5 for cell in found.cells for power in cell.power)


def test_allocations_are_found_slot_by_slot():
    own = nr.dmrs(range(4), 24, range(3), n_id=1, additional_position=1)
    moving = [nr.dmrs(0, 24, t, n_id=9, allocation=x) for t, x in enumerate([range(8), range(10, 18), range(12, 24)])]
    rare = nr.dmrs(3, 24, range(3), n_id=9, additional_position=1) * torch.tensor([0, 1, 0])[:, None, None, None]
    sent = 2 * torch.cat([torch.cat(moving), rare], 1)
    found = nr.find_neighbors(heard(own, sent, antennas=16), range(3))
    assert found.n_id == [9] and found.cells[0].ports == (0, 3)
    assert ((found.pilots != 0) != (sent != 0)).sum() <= 0.05 * sent.count_nonzero()


def test_other_identities_and_symbols_are_tried_when_asked_for():
    own, far = nr.dmrs(0, 12, n_id=1), nr.dmrs(1, 12, n_id=40000, type_a_position=3)
    grid = heard(own, far)
    assert nr.find_neighbors(grid, 0, symbols=[2, 3]).n_id == nr.find_neighbors(grid, 0, n_id=40000).n_id == []
    torch.testing.assert_close(nr.find_neighbors(grid, 0, n_id=[3, 40000], symbols=[3]).pilots, far)


@pytest.mark.parametrize("draw", range(4))
def test_a_strong_cell_brings_no_lookalikes(draw):
    # Identities whose seeds differ in few bits keep the same partial correlation in every slot.
    slots, blocks = [0, 1, 2, 3] * 3, 2 + 2 * draw
    own, other = nr.dmrs([0, 1], blocks, slots, n_id=draw), nr.dmrs([0, 2], blocks, slots, n_id=512 + draw)
    unlisted = nr.dmrs(3, blocks, slots, n_id=draw)
    found = nr.find_neighbors(heard(own, other, unlisted, antennas=1 + draw, noise=1e-6, draw=draw), slots)
    assert [(cell.n_id, cell.n_scid) for cell in found.cells] == [(512 + draw, 0)]


@pytest.mark.parametrize("antennas, blocks, groups", [(1, 4, 2), (4, 12, 3), (32, 2, 2)])
def test_absent_identities_pass_no_more_often_than_allowed(antennas, blocks, groups):
    candidates, passed = candidate_list(np.arange(5000)), []
    for draw in range(4):
        loud = torch.rand(12 * blocks, 1, generator=seed(draw)) ** 3  # The noise is far from stationary.
        signal = loud * torch.randn(1, 1, 12 * blocks, antennas, dtype=torch.complex64, generator=seed(draw))
        products = lagged(whitened(signal), groups)
        passed.append(margins(products, groups, np.array([[draw]]), candidates, np.full(10000, 0.01), 0) > 1)
    assert 0.001 < np.mean(passed) < 0.012


def test_the_result_does_not_depend_on_the_scale_or_the_precision():
    grid = tg.WidebandScenario(8, resource_blocks=6).sample(2, seed(0)).grid
    found = nr.find_neighbors(grid)
    for scale, dtype in ((1e-12, torch.complex64), (1e12, torch.complex64), (1, torch.complex128)):
        other = nr.find_neighbors(Grid(scale * grid.received.to(dtype), grid.pilots, 30e3))
        assert other.n_id == [2, 3] and other.pilots.dtype == dtype
        assert other.cells[0].power == pytest.approx([scale**2 * x for x in found.cells[0].power], rel=1e-2)
    assert nr.find_neighbors(Grid(0 * grid.received, grid.pilots, 30e3)).pilots.shape == (2, 0, 14, 72)


def test_a_stream_counts_slots_and_keeps_our_data_free():
    own, other = nr.dmrs(0, 12, range(18, 22), n_id=4, spacing=30e3), nr.dmrs([1, 2], 12, [18, 19, 0, 1], n_id=8)
    own[2:] = nr.srs(0, 12, range(2), n_id=4, symbols=[2])  # These pilots do not tell their slots' numbers.
    grid = heard(own, other)
    for search in (nr.NeighborSearch(), nr.NeighborSearch(18)):
        torch.testing.assert_close(torch.cat([search(grid[t]) for t in range(4)]), other[:, :1])
        assert search.n_id == [8] and search.found[0].cells[0].ports == (1, 2)
    with pytest.raises(ValueError, match="do not tell the slots' numbers"):
        nr.NeighborSearch()(grid[2])


def test_a_remembered_cell_needs_less_evidence_until_it_is_forgotten():
    own, other = (nr.dmrs(0, 8, range(8), n_id=n_id) for n_id in (1, 2))
    strong, absent = heard(own, other), heard(own)
    search = nr.NeighborSearch(0, memory=3)
    search(strong[0])
    copy = nr.NeighborSearch(0, memory=3)
    copy.load_state_dict(search.state_dict())
    copy(strong[1])
    assert copy.found[0].cells[0].score > 1.3 * nr.find_neighbors(strong[1], 1).cells[0].score
    assert [(search(absent[t]).shape[1], search.n_id) for t in (1, 2, 3)] == [(0, [2]), (0, [2]), (0, [])]


def test_a_stored_state_is_read():
    search = nr.NeighborSearch()
    search.load_state_dict(torch.load(FILES / "neighbors_v1.pt", weights_only=True))
    assert search.n_id == [2, 3]


def test_each_station_of_a_batch_has_its_own_neighbours():
    own, others = nr.dmrs([0, 2], 8, 3), [nr.dmrs(range(count), 8, 3, n_id=9 + count) for count in (1, 2)]
    received = torch.stack([heard(own, other).received for other in others])
    pilots = nr.NeighborSearch()(Grid(received, own, 30e3))
    torch.testing.assert_close(pilots, torch.stack([torch.cat([others[0], 0 * others[0]], 1), others[1]]))


@pytest.mark.parametrize(
    "change, settings, words",
    [
        (lambda x: x[..., :12, :], {}, "14 symbols"),
        (lambda x: x[..., :40], {}, "whole resource blocks"),
        (lambda x: x[None], {}, "no batch"),
        (lambda x: x, {"slots": [0, 1, 2]}, "one for each of the grid's 2 slots"),
        (lambda x: x, {"false_alarm": 0}, "false_alarm is 0"),
        (lambda x: x, {"n_id": 2**16}, "0 to 65535"),
    ],
)
def test_bad_input_is_refused(change, settings, words):
    grid = heard(nr.dmrs(0, 4, range(2)))
    with pytest.raises(ValueError, match=words):
        nr.find_neighbors(Grid(change(grid.received), change(grid.pilots), 30e3), **settings)


@pytest.mark.parametrize("draw", range(8))
def test_any_dmrs_tells_its_slots(draw):
    random = np.random.default_rng(draw).integers
    slots, first, layout = random(20, size=2).tolist(), int(random(9)), {"config_type": 1 + draw % 2, "length": 2}
    identity = {"n_id": int(random(1008)), "n_scid": draw // 4}
    pilots = nr.dmrs([int(random(8))], 7, slots, first_resource_block=first, **identity, **layout)
    pilots[..., : 12 * int(random(3))] = 0
    assert read_slots(Grid(pilots, pilots * 1j**0.3, 30e3), first) == slots
