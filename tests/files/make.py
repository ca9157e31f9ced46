"""Writes the sample files here: python -m tests.files.make, then octave make_octave.m in this folder.

Files that exist are kept. Those with a version in their name stand for what users stored, and must never be made again.
objects.py writes those that hold objects saved whole, which only their own release can make.
"""

import tempfile

import h5py
import numpy as np
import pytorch_lightning as pl
import scipy.io
import torch

import torchgevd as tg
from tests.support import FILES, awkward, changed, draw, seed
from torchgevd.lightning import Results, Training, TrainingData


def write_v73(path, arrays):
    """Lay a struct out as MATLAB does, without the package's own writer."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("rec").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            stored = (
                array.astype(float)
                if array.dtype.kind != "c"
                else np.rec.fromarrays([array.real, array.imag], names="real,imag")
            )
            file[f"rec/{name}"] = stored
            file[f"rec/{name}"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_integers(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            pairs = name in ("pilot", "data")
            file[f"capture/{name}"] = np.stack([array.real, array.imag], -1).astype("i2") if pairs else array


def write_checkpoint(path):
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(Training(tg.LearnedCovariance(4)), TrainingData(episodes=3, validation_episodes=1))
    trainer.save_checkpoint(path)


def write_radio_estimates(path):
    """Five slots of one resource block, of which the third loses 40 samples."""
    scenario = tg.WidebandScenario(
        1, users=1, cells=1, resource_blocks=1, snr_db=40.0, additional_position=1, continuous=True
    )
    samples = tg.nr.modulate(scenario.sample(5, seed(0)).grid.received, 3.84e6, 30e3)[0].numpy()
    with tempfile.NamedTemporaryFile(suffix=".dat") as file:
        np.delete(samples, np.s_[4800:4840]).tofile(file.name)
        radio = {"sample_rate": 3.84e6, "carrier_frequency": 0, "spacing": 30e3, "resource_blocks": 1}
        tg.estimate_samples_file(file.name, path, dmrs={"additional_position": 1}, **radio)


def main():
    # Whole numbers, so that every format holds the same values.
    blocks = draw(awkward(antennas=4, data_samples=3, placement="ring"), 24).blocks
    blocks = changed(blocks, lambda x: torch.view_as_complex(torch.view_as_real(300 * x).round()))
    arrays = {name: x.numpy() for name, x in vars(blocks).items()}
    online = tg.OnlineEstimator()
    online(blocks)
    record = {"run": 0, "value": 30, "method": "gevd", "nmse": [0.25, 0.75], "rate": [2.0, 1.0]}
    estimator = tg.ChannelEstimator(tg.GEVDCovariance(2))
    example = tg.Scenario.paper(antennas=8, users=3, cells=3, pilots=4, data_samples=4, power=[0.5, 1, 2])
    slots = tg.WidebandScenario(antennas=2, users=2, resource_blocks=2, snr_db=10.0).sample(2, seed(0)).grid
    stream = tg.ofdm.OnlineEstimator()
    stream.update(tg.ofdm.Grid(slots.received, slots.pilots, slots.spacing, user_ids=["a", 7], time=[0.0, 5e-4]))
    search = tg.nr.NeighborSearch()
    search(tg.WidebandScenario(8, resource_blocks=6).sample(2, seed(0)).grid)
    writers = {
        "recording.npz": lambda path: np.savez(path, **arrays),
        "recording.pt": lambda path: torch.save(dict(vars(blocks)), path),
        "example.mat": lambda path: tg.io.write_blocks(path, example.sample(120, seed(0)).blocks),
        "source.mat": lambda path: scipy.io.savemat(path, arrays),
        "recording_v73.mat": lambda path: write_v73(path, arrays | {"pilot_index": arrays["pilot_index"] + 1}),
        "recording_int16.h5": lambda path: write_integers(path, arrays),
        "statistics_v1.pt": lambda path: torch.save(tg.Statistics.from_blocks(blocks).state_dict(), path),
        "online_v3.pt": lambda path: torch.save(online.state_dict(), path),
        "results_v1.json": Results("blocks", [30], ["gevd"], [record], {"seed": 0}).save,
        "weights_v1.pt": tg.LearnedCovariance(width=4).save,
        "checkpoint_v1.ckpt": write_checkpoint,
        "neighbors_v1.pt": lambda path: torch.save(search.state_dict(), path),
        "grid.npz": lambda path: tg.io.write_grid(path, slots),
        "wideband_v3.pt": lambda path: torch.save(stream.state_dict(), path),
        "wideband_estimates_v2.npz": write_radio_estimates,
    }
    for ending in ("npz", "mat", "h5", "pt"):
        writers[f"estimates_v1.{ending}"] = lambda path: tg.estimate_file(FILES / "recording.npz", path, estimator)
    for name, write in writers.items():
        if not (FILES / name).exists():
            write(FILES / name)


if __name__ == "__main__":
    main()
