"""The DMRS, against Sionna's and against the standard's formulas."""

from itertools import product

import numpy as np
import pytest
import torch
from sionna.phy.nr import PUSCHConfig

from tests.nr.standard import gold
from torchgevd.nr import dmrs, low_papr_sequence


def sionnas(ports, blocks, slot, n_id=1, n_scid=0, cdm_groups_without_data=2, **settings):
    grids = []
    for port in ports:
        config = PUSCHConfig()
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid, config.carrier.slot_number = 30, blocks, slot
        config.dmrs.n_id, config.dmrs.n_scid, config.dmrs.dmrs_port_set = n_id, n_scid, [port]
        config.dmrs.num_cdm_groups_without_data = cdm_groups_without_data
        for name, value in settings.items():
            setattr(config if name in ("mapping_type", "symbol_allocation") else config.dmrs, name, value)
        grids.append(config.dmrs_grid[0].T)
    return np.stack(grids)


@pytest.mark.parametrize("kind, length", list(product((1, 2), (1, 2))))
def test_every_port_is_sionnas(kind, length):
    ports, slots = range(2 * (kind + 1) * length), (0, 19)
    settings = {"config_type": kind, "length": length, "additional_position": 1, "cdm_groups_without_data": kind + 1}
    settings |= {"n_id": 65535 // kind, "n_scid": length - 1}
    expected = np.stack([sionnas(ports, 3, slot, **settings) for slot in slots])
    np.testing.assert_allclose(dmrs(ports, 3, slots, **settings), expected, atol=1e-6)


@pytest.mark.parametrize("mapping, length", list(product("AB", (1, 2))))
def test_every_position_is_sionnas(mapping, length):
    for duration, additional in product(range(4 + (mapping == "B"), 15), range(4 // length)):
        start, position = (14 - duration) * (mapping == "B"), 2 + (duration == 9 and additional < 3)
        settings = {"length": length, "additional_position": additional, "type_a_position": position}
        settings |= {"mapping_type": mapping, "symbol_allocation": [start, duration]}
        np.testing.assert_allclose(dmrs(1, 1, 3, **settings)[0], sionnas([1], 1, 3, **settings), atol=1e-6)


def test_an_allocation_and_a_part_of_the_carrier_keep_the_carriers_sequence():
    whole = dmrs(range(4), 9)
    assert torch.equal(dmrs(range(4), 4, first_resource_block=5), whole[..., 60:])
    part = dmrs(range(4), 9, allocation=range(2, 4))
    assert torch.equal(part[..., 24:48], whole[..., 24:48]) and not part[..., :24].any() and not part[..., 48:].any()


def test_the_third_cdm_group_has_the_power_of_three():
    assert dmrs([0, 5], 1, config_type=2).abs().max() == pytest.approx(3**0.5)
    assert dmrs([0, 3], 1, config_type=2).abs().max() == pytest.approx(2**0.5)


@pytest.mark.parametrize("spacing, frame", [(15e3, 10), (30e3, 20), (120e3, 80)])
def test_slots_wrap_with_the_frame(spacing, frame):
    assert torch.equal(dmrs(0, 2, [frame - 1, frame, 1000 * frame + 1], spacing=spacing), dmrs(0, 2, [frame - 1, 0, 1]))


def test_release_16_gives_each_cdm_group_its_own_seed():
    ids, slot = (40, 777), 7
    for n_scid, group in product((0, 1), range(3)):
        pilots = dmrs(2 * group, 2, slot, n_id=ids, n_scid=n_scid, config_type=2, uplink_r16=True)[0, 0, 2]
        switch = 1 - n_scid if group == 1 else n_scid
        seed = 2**17 * (14 * slot + 3) * (2 * ids[switch] + 1) + 2**17 * (group // 2) + 2 * ids[switch] + switch
        signs = 1 - 2 * np.array(gold(seed % 2**31, 16))
        np.testing.assert_allclose(pilots[pilots != 0].sgn(), (signs[::2] + 1j * signs[1::2]) / 2**0.5, atol=1e-6)


@pytest.mark.parametrize("kind", [1, 2])
def test_release_18_doubles_the_orthogonal_ports(kind):
    count = 4 * (kind + 1)
    pilots = dmrs(range(2 * count), 2, config_type=kind, length=2, first_resource_block=1)[0]
    unit = torch.nn.functional.normalize(pilots.flatten(1))
    torch.testing.assert_close(unit @ unit.mH, torch.eye(2 * count) + 0j)
    # The code counts from common resource block 0, where type 1 has had six elements and type 2 four.
    used = pilots[0, 2] != 0
    for port, code in ((count, [1, 1j, -1, -1j]), (count + 1, [1, -1j, -1, 1j])):
        cover = pilots[port, 2, used] / pilots[0, 2, used]
        np.testing.assert_allclose(cover[:4], np.roll(code, 2 * (kind == 1)), atol=1e-6)


@pytest.mark.parametrize("hopping", ["neither", "group", "sequence"])
def test_transform_precoding_starts_its_sequence_with_the_allocation(hopping):
    n_id, slots = 431, range(3, 7)
    settings = {"n_id": n_id, "length": 2, "additional_position": 1, "allocation": range(3, 15), "hopping": hopping}
    pilots = dmrs([0, 7], 16, slots, transform_precoding=True, first_resource_block=5, **settings)
    groups, sequences = gold(n_id // 30, 8 * 14 * 7), gold(n_id, 14 * 7)
    for (t, slot), burst, second in product(enumerate(slots), (2, 10), (0, 1)):
        symbol = 14 * slot + burst
        step = sum(2**m * groups[8 * symbol + m] for m in range(8)) * (hopping == "group")
        expected = 2**0.5 * low_papr_sequence((step + n_id) % 30, sequences[symbol] * (hopping == "sequence"), 72)
        torch.testing.assert_close(pilots[t, 0, burst + second, 36:180:2], expected)
        torch.testing.assert_close(
            pilots[t, 1, burst + second, 37:180:2], expected * (-1) ** (torch.arange(72) + second)
        )
    assert pilots.count_nonzero() == 4 * 2 * 4 * 72


@pytest.mark.parametrize(
    "mapping, position, span, additional, first, second",
    [
        ("A", 2, (0, 14), 0, [2], [7]),
        ("A", 2, (0, 14), 2, [2, 6], [7, 11]),
        ("A", 3, (0, 14), 1, [3], [7, 11]),
        ("A", 2, (0, 13), 1, [2], [6, 10]),
        ("A", 2, (0, 9), 1, [2], [4, 8]),
        ("B", 2, (3, 10), 1, [3, 7], [8, 12]),
        ("B", 2, (5, 2), 1, [5], [6]),
    ],
)
def test_hopping_within_a_slot_follows_the_standards_table(mapping, position, span, additional, first, second):
    settings = {"mapping_type": mapping, "type_a_position": position, "additional_position": additional}
    pilots = dmrs(1, 8, 4, symbol_allocation=span, allocation=range(1, 3), second_hop=5, **settings)[0, 0]
    expected = torch.zeros_like(pilots)
    for symbols, blocks in ((first, [1, 2]), (second, [5, 6])):
        for symbol in symbols:
            expected += dmrs(1, 8, 4, mapping_type="B", symbol_allocation=(symbol, 1), allocation=blocks)[0, 0]
    assert torch.equal(pilots, expected)


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"ports": 4}, "ports is 4.*0 to 3"),
        ({"ports": []}, "ports is"),
        ({"slots": 0.5}, "slots is"),
        ({"length": 2, "additional_position": 2}, "additional_position is 2"),
        ({"type_a_position": 3, "additional_position": 3}, "type_a_position 2"),
        ({"symbol_allocation": (2, 12)}, "a start of 0"),
        ({"allocation": [4]}, "allocation is"),
        ({"config_type": 3}, "config_type is 3"),
        ({"ports": 2, "cdm_groups_without_data": 1}, "reach into CDM group 1; it needs at least 2"),
        ({"ports": 12}, "8 to 11 for Release 18"),
        ({"slots": 640}, "Give spacing"),
        ({"spacing": 30}, "15e3, 30e3"),
        ({"hopping": "group"}, "needs transform_precoding"),
        ({"transform_precoding": True, "allocation": [0, 2]}, "no gap"),
        ({"second_hop": 3, "allocation": [0, 1]}, "ends beyond"),
        ({"second_hop": 0, "length": 2}, "a length of 1"),
        ({"second_hop": 0, "symbol_allocation": (0, 7)}, "at least 8"),
    ],
)
def test_what_the_standard_lacks_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        dmrs(**{"ports": 0, "resource_blocks": 4} | settings)
