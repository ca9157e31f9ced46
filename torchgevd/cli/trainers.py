"""Lightning's ``Trainer`` for the flags of a command, and the processes that it starts."""

import logging
import os
import warnings
from argparse import Namespace
from subprocess import Popen
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException


def silence_lightning() -> None:
    """Hide Lightning's notes and tips, which are about a program that the command's user did not write."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")


def make_trainer(args: Namespace, logger: Any, callbacks: list[pl.Callback]) -> pl.Trainer:
    """The trainer for ``--accelerator``, ``--devices`` and ``--num-nodes``. Its processes share the CPU's cores."""
    devices = int(args.devices) if args.devices.isdigit() else args.devices
    try:
        trainer = pl.Trainer(
            accelerator=_accelerator(args.accelerator),
            devices=devices,
            num_nodes=args.num_nodes,
            strategy="auto" if args.num_nodes == 1 else "ddp",
            logger=logger,
            callbacks=callbacks,
            enable_progress_bar=False,
            enable_checkpointing=False,
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"--accelerator {args.accelerator} with --devices {devices} cannot run: {error}") from None
    if trainer.num_devices > 1 and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, (os.cpu_count() or 1) // trainer.num_devices))
    return trainer


def _accelerator(name: str) -> str:
    """The accelerator for ``--accelerator``. Lightning's own ``auto`` may pick MPS, which lacks double precision."""
    return {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}.get(name, name)


class StopWorkers(pl.Callback):
    """Stops the processes that Lightning started, once this one is interrupted or fails.

    Lightning kills this process within seconds of a worker's death, which would cut off the writing of results. So
    each worker is first taken off the list that Lightning watches.
    """

    def __init__(self) -> None:
        self.watched: list[Popen] = []

    def setup(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        # Only a command's first trainer starts workers; the later ones reuse them.
        self.watched = getattr(trainer.strategy.launcher, "procs", None) or self.watched

    def on_exception(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self.setup(trainer)  # Ctrl-C may come while the workers start, before Lightning has called setup.
        workers, self.watched[:] = self.watched[:], []
        for worker in workers:
            worker.kill()
            worker.wait()
