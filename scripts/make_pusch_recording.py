"""Simulate the small SigMF recording that the docs decode, tests/files/pusch.sigmf-meta, from pusch_grants.csv."""

from pathlib import Path

import numpy as np
import sigmf
import torch

import torchgevd as tg
from torchgevd.io.grants import read_grants

RATE, CARRIER, SPACING, BLOCKS, ANTENNAS = 3.84e6, 3_612_345_000.0, 30e3, 8, 2
FIRST_SLOT, SLOTS = 17, 6  # The recording begins within the first of these.
# Each user's SNR in dB, delay in seconds and frequency offset in Hz. The last is too weak for one transmission.
USERS = {17921: (26.0, 0.0, 60.0), 17922: (15.0, 300e-9, -120.0), 17923: (0.0, 150e-9, 0.0)}

folder, generator = Path(__file__).parent.parent / "tests" / "files", torch.Generator().manual_seed(0)
frequency, time = SPACING * (torch.arange(12 * BLOCKS) - 6 * BLOCKS), torch.arange(14 * SLOTS) / 28e3
channels = {}
for rnti, (snr_db, delay, offset) in USERS.items():
    paths = torch.randn(ANTENNAS, 2, dtype=torch.complex64, generator=generator).sgn() * torch.tensor([0.95, 0.3])
    response = paths @ torch.exp(-2j * torch.pi * (delay + torch.tensor([[0.0], [200e-9]])) * frequency)
    turn = torch.exp(2j * torch.pi * offset * time).view(SLOTS, 1, 14, 1)
    channels[rnti] = 10 ** (snr_db / 20) * response[:, None] * turn

grid = torch.randn(SLOTS, ANTENNAS, 14, 12 * BLOCKS, dtype=torch.complex64, generator=generator)
for row in read_grants(folder / "pusch_grants.csv")[0]:
    grant, place = row.grant(), (row.slot[0] - FIRST_SLOT) % 20
    message = f"RNTI {grant.rnti}, process {row.harq_process}".encode().ljust(grant.size // 8, b".")
    bits = torch.from_numpy(np.unpackbits(np.frombuffer(message, np.uint8)))
    grid[place] += channels[grant.rnti][place] * tg.nr.transmit([grant], [bits], BLOCKS, row.slot[0])

samples = tg.nr.modulate(grid, RATE, SPACING, carrier_frequency=CARRIER, first_slot=FIRST_SLOT)[:, 1500:]
samples = samples * torch.exp(2j * torch.pi * 900 / RATE * torch.arange(samples.shape[-1]))
parts = torch.view_as_real(samples.T.contiguous())

path = folder / "pusch.sigmf-data"
(parts * 2047 / parts.abs().max()).round().short().numpy().tofile(path)
about = {"core:datatype": "ci16_le", "core:sample_rate": RATE, "core:num_channels": ANTENNAS}
about["core:description"] = "A simulated 5G NR uplink: 30 kHz, 8 resource blocks, the grants of pusch_grants.csv."
recording = sigmf.SigMFFile(data_file=path, global_info=about)
recording.add_capture(0, {"core:frequency": CARRIER})
recording.tofile(path.with_suffix(".sigmf-meta"), overwrite=True)
