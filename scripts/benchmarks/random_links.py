"""Our receiver against Sionna's default on random links, with the same slots for both."""

import math
import random
import warnings
from typing import Any, NamedTuple

import torch
from scipy.stats import binomtest

import torchgevd as tg
from torchgevd.signals.numerology import symbol_time

from .tables import header, row

SLOTS, SPACING, CARRIER = 8, 30e3, 3.5e9
CHANCE = 0.01  # A link counts as lost if equal receivers would differ so far less often than this.


class RandomLink(NamedTuple):
    """Its ``settings`` in words, Sionna's transmitter, what it sent, and what was received in the noise ``no``."""

    settings: str
    transmitter: Any
    bits: torch.Tensor
    received: torch.Tensor
    no: float

    def failed(self, receiver: Any) -> torch.Tensor:
        """``[slot, tx]``: the blocks that a receiver gets wrong."""
        with warnings.catch_warnings(action="ignore"):
            return (receiver(self.received, self.no) != self.bits).any(-1)


def draw(seed: int) -> RandomLink:
    """1 to 64 antennas, 1 to 24 resource blocks, QPSK to 256-QAM, with motion and offsets in time and frequency."""
    from sionna.phy import config, nr
    from sionna.phy.channel import OFDMChannel
    from sionna.phy.channel.tr38901 import TDL

    config.seed, choose = seed, random.Random(seed)
    antennas = choose.choice([1, 2, 2, 4, 4, 8, 16, 32, 64])
    blocks = choose.choice([n for n in (1, 1, 2, 3, 4, 6, 12, 24) if n * antennas <= 128])
    users = choose.choice([n for n in (1, 1, 1, 2, 2, 4) if n <= antennas and n * blocks <= 24])
    table, additional = choose.choice([1, 2]), choose.choice([0, 0, 1, 1, 2])
    mcs = choose.randint(4, 26)
    configs = [nr.PUSCHConfig(n_rnti=port + 1) for port in range(users)]
    for port, user in enumerate(configs):
        user.carrier.n_size_grid, user.carrier.subcarrier_spacing = blocks, SPACING / 1e3
        user.tb.mcs_table, user.tb.mcs_index = table, mcs
        user.dmrs.dmrs_port_set, user.dmrs.additional_position = [port], additional
    transmitter = nr.PUSCHTransmitter(configs)
    sent, bits = transmitter(SLOTS)

    profile, spread = choose.choice("ABCD"), choose.choice([10e-9, 30e-9, 100e-9, 300e-9])
    speed, offset = choose.choice([0.0, 1.0, 3.0, 10.0, 30.0]), choose.choice([0, 0, 50, 150, 400])
    delay = choose.choice([0.0, 0.0, 0.3e-6, 1e-6])
    model = TDL(profile, spread, CARRIER, min_speed=speed, max_speed=speed, num_rx_ant=antennas)
    channel, signal = OFDMChannel(model, transmitter.resource_grid, normalize_channel=True), 0
    time, frequency = symbol_time(SPACING) * torch.arange(14)[:, None], SPACING * torch.arange(12 * blocks)
    for user in sent.split(1, 1):
        turns = choose.uniform(-offset, offset) * time - choose.uniform(0, delay) * frequency
        signal = signal + channel(user * torch.exp(2j * math.pi * turns))
    # The SNR lies from where a perfect receiver begins to decode to far above that.
    efficiency = float(transmitter._target_coderate) * int(transmitter._num_bits_per_symbol)
    snr_db = 10 * math.log10((2**efficiency - 1) / (antennas - users + 1)) + choose.choice([3, 5, 7, 9, 12, 16, 25])
    no = 10 ** (-snr_db / 10)
    noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(seed))
    settings = (
        f"{users}×{antennas}, {blocks} blocks, MCS {mcs} of table {table}, {additional + 1} DMRS, TDL-{profile} "
        f"{spread * 1e9:.0f} ns, {speed:.0f} m/s, {offset} Hz, {delay * 1e6:g} µs, {snr_db:.0f} dB"
    )
    return RandomLink(settings, transmitter, bits, signal + math.sqrt(no) * noise, no)


def loses(ours: torch.Tensor, theirs: torch.Tensor) -> bool:
    """McNemar's exact test on the blocks that only one of two receivers gets wrong."""
    worse, better = int((ours & ~theirs).sum()), int((theirs & ~ours).sum())
    return worse > better and binomtest(worse, worse + better, alternative="greater").pvalue < CHANCE


def against_sionna(links: int = 200) -> None:
    """Block errors on 200 random links of 8 slots each. Sionna's default is told the noise."""
    from sionna.phy import nr

    totals, behind, lost = torch.zeros(4, dtype=torch.long), 0, 0
    for seed in range(links):
        link = draw(seed)
        ours, theirs = (link.failed(kind(link.transmitter)) for kind in (tg.sionna.PUSCHReceiver, nr.PUSCHReceiver))
        totals += torch.tensor([ours.numel(), ours.sum(), theirs.sum(), (ours & ~theirs).sum()])
        behind, lost = behind + bool(ours.sum() > theirs.sum()), lost + loses(ours, theirs)
        if ours.sum() > theirs.sum():
            print(f"Ours loses {ours.sum()} blocks and Sionna's {theirs.sum()} on {link.settings}")
    header("Blocks", "Lost by torchgevd", "By Sionna's default", "By ours alone", "Links behind", "Beyond chance")
    row(*map(str, (*totals.tolist(), behind, lost)))
