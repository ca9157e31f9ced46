"""The decoder that keeps its messages, against Sionna's own."""

import pytest
import torch
from sionna.phy import nr

from tests.support import normal, seed
from torchgevd.linalg.parts import parts_of_at_most
from torchgevd.sionna.decoder import CERTAIN, Code, Decoding


def sent(size, coded, noise):
    """A code, two users' bits in two slots, their coded bits, and LLRs with this ``noise`` for each user."""
    encoder = nr.TBEncoder(size, coded, size / coded, 4, n_rnti=[1, 2], n_id=[3, 4])
    bits = torch.randint(2, (2, 2, size), generator=seed(0)).float()
    coded, noise = encoder(bits), torch.tensor(noise)[:, None]
    llr = 2 * (2 * coded - 1 + noise.sqrt() * normal(*coded.shape, generator=seed(1), dtype=torch.float32)) / noise
    return Code(encoder, llr), bits, coded, llr


# These have fillers, a high rate, and two code blocks of unequal length.
@pytest.mark.parametrize(("size", "coded", "noise"), [(104, 400, 0.7), (848, 1000, 0.1), (3848, 15804, 0.7)])
def test_several_rounds_give_what_sionna_gives_in_one(size, coded, noise):
    code, bits, _, llr = sent(size, coded, [noise, 5 * noise])
    decoding = Decoding(code, 2, early_stop=False)
    with parts_of_at_most(3):
        for _ in range(3):
            decoding.iterate(llr, 3)
    (found, passed), (expected, status) = decoding.result(), nr.TBDecoder(code.encoder, 9, "boxplus")(llr)
    assert passed.tolist() == status.tolist() == [[True, False]] * 2 and torch.equal(found[:, 0], bits[:, 0])
    assert (found != expected).float().mean() < 1e-3 < (found != bits).float().mean()


def test_a_block_that_passes_is_certain_and_is_not_decoded_again():
    code, bits, coded, llr = sent(104, 400, [0.5, 9.0])
    decoding, sizes = Decoding(code, 2, early_stop=True), []
    code.decoder.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    decoding.iterate(llr, 10)
    assert not decoding.finished and torch.equal(decoding.prior()[:, 0], CERTAIN * (2 * coded[:, 0] - 1))
    decoding.iterate(torch.stack([-llr[:, 0], 4 * coded[:, 1] - 2], 1), 10)
    assert decoding.finished and torch.equal(decoding.result()[0], bits) and (sizes[0], sizes[-1]) == (4, 2)


def test_silence_does_not_pass_as_a_block_of_zeros():
    code, _, _, llr = sent(104, 400, [1.0, 1.0])
    decoding = Decoding(code, 2, early_stop=True)
    decoding.iterate(0 * llr, 2)
    assert not decoding.result()[1].any()
