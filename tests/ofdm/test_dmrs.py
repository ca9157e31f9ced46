"""The DMRS, against Sionna's."""

from itertools import product

import numpy as np
import pytest
import torch
from sionna.phy.nr import PUSCHConfig

from torchgevd.ofdm import dmrs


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
    ],
)
def test_what_the_standard_lacks_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        dmrs(**{"ports": 0, "resource_blocks": 4} | settings)
