"""Simulate the small SigMF recording of the docs, tests/files/uplink.sigmf-meta and its data."""

from pathlib import Path

import sigmf
import torch

import torchgevd as tg

RATE, CARRIER = 7.68e6, 3_612_345_000.0

scenario = tg.WidebandScenario(4, users=2, cells=2, resource_blocks=16, additional_position=1, snr_db=25.0)
grid = scenario.replace(interference_db=-15.0).sample(3, torch.Generator().manual_seed(1)).grid
samples = tg.nr.modulate(grid.received, RATE, grid.spacing, carrier_frequency=CARRIER)[:, 2840:]
samples = samples * torch.exp(2j * torch.pi * 1700 / RATE * torch.arange(samples.shape[-1]))
parts = torch.view_as_real(samples.T.contiguous())

path = Path(__file__).parent.parent / "tests" / "files" / "uplink.sigmf-data"
(parts * 2047 / parts.abs().max()).round().short().numpy().tofile(path)
about = {"core:datatype": "ci16_le", "core:sample_rate": RATE, "core:num_channels": len(samples)}
about["core:description"] = "A simulated 5G NR uplink: 30 kHz, 16 resource blocks, DMRS ports 0 and 1, n_id 1."
recording = sigmf.SigMFFile(data_file=path, global_info=about)
recording.add_capture(0, {"core:frequency": CARRIER})
recording.tofile(path.with_suffix(".sigmf-meta"), overwrite=True)
