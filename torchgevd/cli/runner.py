"""Running a command's evaluations one after the other, and keeping what they finish."""

import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from pytorch_lightning.loggers import TensorBoardLogger

from ..lightning import EvaluationData, Results
from ..lightning.base import BaseEvaluation
from ..lightning.board import log_results
from . import outputs
from .folders import claimed_folder
from .journal import Journal
from .trainers import StopWorkers, make_trainer, silence_lightning

FOLDER_VARIABLE = "TORCHGEVD_FOLDER"  # It tells Lightning's other processes where the first one writes.


class Runner:
    """The evaluations of one command. It is a context manager, which holds their folder.

    Every process of a distributed run has one, and only that of the first process writes and prints results.

    Attributes:
        folder: where the results go. It is ``None`` in all processes but the first.
    """

    def __init__(self, args: Namespace, name: str) -> None:
        silence_lightning()
        self.args, self.name = args, name
        self.folder: Path | None = None
        self._workers, self._claim = StopWorkers(), ExitStack()
        flags = {key: value for key, value in vars(args).items() if key != "run" and value is not None}
        versions = {package: version(package) for package in ("torchgevd", "torch", "pytorch-lightning")}
        self._settings = flags | {"versions": versions}

    def __enter__(self) -> "Runner":
        # Making a trainer also refuses bad flags before a folder exists.
        if make_trainer(self.args, logger=False, callbacks=[]).is_global_zero:
            self.folder = self._claim.enter_context(claimed_folder(self.args.out, self.name))
            os.environ[FOLDER_VARIABLE] = str(self.folder.resolve())
        return self

    def __exit__(self, *_: Any) -> None:
        with self._claim:
            if self.folder is not None and any(self.folder.glob("*.csv")):
                outputs.print_directions(self.folder)

    def evaluate(
        self,
        model: BaseEvaluation,
        data: EvaluationData,
        name: str,
        figures: Callable[[Results], dict[str, Figure]],
        quiet: bool = False,
        table: Callable[[Results, str], str] | None = None,
        reference: str | None = None,
    ) -> None:
        """Run one sweep, then print and write what it measured. After Ctrl-C or an error, that is the finished runs.

        With ``quiet`` its tables are written but not printed. ``table`` makes a metric's text, in place of
        `Results.table`. The tables also get each method's difference from a ``reference``.
        """
        shared = os.environ.get(FOLDER_VARIABLE)  # Processes on other nodes do not have it, and keep no journal.
        journal = Journal(Path(shared) if shared else None, name)
        logger = TensorBoardLogger(self.folder or shared or ".", name="", version=name, default_hp_metric=False)
        trainer = make_trainer(self.args, logger, [journal, self._workers])
        failure = None
        try:
            trainer.test(model, datamodule=data, verbose=False)
        except BaseException as error:
            # Lightning turns Ctrl-C into SystemExit.
            failure = KeyboardInterrupt() if isinstance(error, SystemExit) else error
        journal.close()
        if self.folder is not None:
            results, board = model.results, logger.experiment
            if failure:
                results.records = journal.records()
            if failure and results.runs:
                print(f"Keeping the {len(results.runs)} finished runs of {name}.", file=sys.stderr)
                log_results(board, results)
            if results.runs:
                self._settings[name] = data.describe() | {"finished_runs": results.runs}
                outputs.write_settings(self.folder, self._settings)
                outputs.write_tables(self.folder, name, results, reference)
                outputs.write_figures(self.folder, figures(results), board)
                board.close()
                if not quiet:
                    outputs.print_tables(results, table, reference)
            else:
                board.close()
                shutil.rmtree(logger.log_dir)  # It holds no results, and would block another try.
            journal.delete()
        if failure:
            raise failure
        trainer.strategy.barrier()  # Otherwise the others would start the next journal before this one is cleared.
