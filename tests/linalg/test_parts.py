from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from torchgevd.linalg.parts import CACHE, MEMORY, part_size, parts_of_at_most
from torchgevd.linalg.spectrum import MOST_MATRICES, Spectrum

CPU = torch.device("cpu")


@pytest.mark.parametrize("entries", [1, 7, 4097, MEMORY])
def test_a_part_is_the_largest_that_fits_the_budget(entries):
    size = part_size(entries, CPU)
    assert size * entries <= MEMORY < (size + 1) * entries


def test_an_item_beyond_the_budget_and_an_empty_one_still_make_a_part():
    assert part_size(CACHE + 1, CPU, CACHE) == 1
    assert part_size(0, CPU, CACHE) == CACHE


def test_an_accelerator_takes_parts_in_proportion_to_its_memory(monkeypatch):
    def size(memory):
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=memory))
        return part_size(2**10, torch.device("cuda", 0), CACHE)

    assert size(80 * 2**30) == 10 * size(8 * 2**30) > 100 * part_size(2**10, CPU, CACHE)
    assert size(2**20) == part_size(2**10, CPU, CACHE)


def test_small_parts_can_be_forced_for_a_while():
    with pytest.raises(KeyError), parts_of_at_most(3):
        assert (part_size(1, CPU), part_size(MEMORY, CPU)) == (3, 1)
        raise KeyError
    assert part_size(1, CPU) == MEMORY
    with pytest.raises(ValueError, match="at least 1"), parts_of_at_most(0):
        pass


@pytest.mark.parametrize("batch", [(), (0,), (MOST_MATRICES,), (3, MOST_MATRICES // 2 + 1)])
def test_eigh_never_gets_more_matrices_than_cusolver_takes(batch, monkeypatch):
    half = torch.randn(*batch, 2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    matrices, whole = half @ half.mH, torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", spy := Mock(wraps=whole))
    spectrum, (values, vectors) = Spectrum(matrices), whole(matrices)
    assert max(call.args[0].shape[:-2].numel() for call in spy.call_args_list) <= MOST_MATRICES < 30_000
    assert torch.allclose(spectrum.values, values) and torch.allclose(spectrum.vectors, vectors)
