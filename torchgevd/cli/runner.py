"""Running evaluations from the command line, and keeping their results."""

import json
import logging
import os
import shutil
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import version
from itertools import count
from pathlib import Path
from subprocess import Popen
from typing import Any

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from ..lightning import EvaluationData, Results
from ..lightning.base import BaseEvaluation
from ..lightning.board import log_results
from ..lightning.results import LABELS
from . import plots

FOLDER_VARIABLE = "TORCHGEVD_FOLDER"  # It tells Lightning's other processes where the first one writes.
CLAIM = "running"  # A command holds a file of this name in its folder until it ends.


class _Journal(pl.Callback):
    """Shows progress, and writes each trial to disk at once, so that an interrupt loses no process's runs."""

    def __init__(self, folder: Path | None, task: str) -> None:
        self.folder, self.task = folder, task
        self.bar: Any = None

    def on_test_start(self, trainer: pl.Trainer, _: pl.LightningModule) -> None:
        self.bar = tqdm(
            total=trainer.num_test_batches[0],
            desc=self.task,
            unit=" trials",
            disable=not trainer.is_global_zero,
        )

    def on_test_batch_end(self, trainer: pl.Trainer, pl_module: Any, outputs: Any, *args: Any, **kwargs: Any) -> None:
        if self.folder is not None:
            with open(self.folder / f"unfinished-{trainer.global_rank}.jsonl", "a", encoding="utf-8") as file:
                file.write(json.dumps(outputs["records"], default=repr) + "\n")
        self.bar.update()

    def files(self) -> list[Path]:
        return sorted(self.folder.glob("unfinished-*.jsonl")) if self.folder else []

    def records(self) -> list[dict[str, Any]]:
        lines = [line for path in self.files() for line in path.read_text(encoding="utf-8").split("\n")[:-1]]
        return [record for line in lines for record in json.loads(line)]


class _Workers(pl.Callback):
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


class Runner:
    """One command's folder of results, and its ``Trainer`` flags."""

    def __init__(self, args: Namespace, name: str) -> None:
        logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
        logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        self.args, self._workers = args, _Workers()
        self.first = self._trainer(False, []).is_global_zero  # This also refuses bad flags before a folder exists.
        self.folder: Path | None = None
        if self.first:
            flags = {key: value for key, value in vars(args).items() if key != "run" and value is not None}
            versions = {package: version(package) for package in ("torchgevd", "torch", "pytorch-lightning")}
            self._settings = flags | {"versions": versions}
            self.folder = _new_folder(args.out, name)
            os.environ[FOLDER_VARIABLE] = str(self.folder.resolve())
        elif FOLDER_VARIABLE in os.environ:
            self.folder = Path(os.environ[FOLDER_VARIABLE])

    def _trainer(self, logger: Any, callbacks: list[pl.Callback]) -> pl.Trainer:
        args = self.args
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

    def evaluate(
        self,
        model: BaseEvaluation,
        data: EvaluationData,
        name: str,
        figures: Callable[[Results], dict[str, Figure]],
        quiet: bool = False,
        table: Callable[[Results, str], str] | None = None,
    ) -> None:
        """Run one sweep, then print and write what it measured. After Ctrl-C or an error, that is the finished runs.

        With ``quiet`` its tables are written but not printed. ``table`` makes a metric's text, in place of
        `Results.table`.
        """
        logger = TensorBoardLogger(self.folder or ".", name="", version=name, default_hp_metric=False)
        journal = _Journal(self.folder, name)
        trainer, failure = self._trainer(logger, [journal, self._workers]), None
        try:
            trainer.test(model, datamodule=data, verbose=False)
        except BaseException as error:
            # Lightning turns Ctrl-C into SystemExit.
            failure = KeyboardInterrupt() if isinstance(error, SystemExit) else error
        if journal.bar is not None:
            journal.bar.close()
        if self.first and self.folder:
            results = model.results
            if failure:
                results.records = journal.records()
            if failure and results.runs:
                print(f"Keeping the {len(results.runs)} finished runs of {name}.", file=sys.stderr)
                log_results(logger.experiment, results)
            if results.runs:
                self._settings[name] = data.describe() | {"finished_runs": results.runs}
                settings = json.dumps(self._settings, indent=2, default=repr)
                (self.folder / "settings.json").write_text(settings, encoding="utf-8")
                _keep(results, self.folder, name, figures, logger)
                for metric in () if quiet else results.metrics:
                    text = table(results, metric) if table else results.table(metric)
                    print(f"\n{LABELS[metric]}, mean over users and runs ({len(results.runs)})\n{text}\n")
            else:
                logger.experiment.close()
                shutil.rmtree(logger.log_dir)  # It holds no results, and would block another try.
            for path in journal.files():
                path.unlink()
        if failure:
            raise failure
        trainer.strategy.barrier()  # Otherwise the others would start the next journal before this one is cleared.

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: Any) -> None:
        if self.first and self.folder:
            (self.folder / CLAIM).unlink(missing_ok=True)
        if self.first and self.folder and any(self.folder.glob("*.csv")):
            board = Path(sys.executable).with_name("tensorboard")
            command = (
                os.path.relpath(board) if board.is_relative_to(Path.cwd()) else board if board.exists() else board.name
            )
            print(f"Tables, plots and settings are in {self.folder}")
            print(f"See the curves with: {command} --logdir {self.folder}")
            print("There, set the smoothing to 0: each point is a mean already.")
        elif self.first and self.folder and self.args.out is None and not any(self.folder.iterdir()):
            self.folder.rmdir()


def _accelerator(name: str) -> str:
    """The accelerator for ``--accelerator``. Lightning's own ``auto`` may pick MPS, which lacks double precision."""
    return {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}.get(name, name)


def _claim(folder: Path) -> None:
    """Take ``folder`` for this command. Of several that try at once, the file system lets only one create the file."""
    try:
        (folder / CLAIM).touch(exist_ok=False)
    except FileExistsError:
        raise ValueError(
            f"--out is {folder}, which another run is writing to; it needs a new folder. If that run was killed, "
            f"{folder / CLAIM} is left over and can be deleted."
        ) from None


def _new_folder(out: str | None, name: str) -> Path:
    """A claimed folder that holds no results: ``out``, or a new one in logs/."""
    if out is not None:
        folder = Path(out)
        if not folder.is_file():
            folder.mkdir(parents=True, exist_ok=True)
            # The claim comes first, since another run could finish between a look for results and the claim.
            _claim(folder)
            if not any(any(folder.glob(pattern)) for pattern in ("settings.json", "nmse_*", "unfinished-*.jsonl")):
                return folder
            (folder / CLAIM).unlink()
        raise ValueError(f"--out is {out}, which holds an earlier run or is a file; it needs a new folder.")
    for attempt in count(1):
        folder = Path("logs") / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}{f'-{attempt}' * (attempt > 1)}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    _claim(folder)
    return folder


def _keep(
    results: Results, folder: Path, name: str, draw: Callable[[Results], dict[str, Figure]], logger: TensorBoardLogger
) -> None:
    """Write the results, their tables and their figures."""
    results.save(folder / f"{name}.json")
    for metric in results.metrics:
        results.write_csv(folder / f"{name.replace('nmse', metric)}.csv", metric)
    for title, figure in draw(results).items():
        for ending in ("png", "pdf"):
            plots.save(figure, folder / f"{title}.{ending}")
        logger.experiment.add_figure(f"figures/{title}", figure, close=False)
    logger.experiment.close()
