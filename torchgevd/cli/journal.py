"""The progress of a running evaluation, on the screen and on disk."""

import json
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm


class Journal(pl.Callback):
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

    def close(self) -> None:
        """End the progress bar."""
        if self.bar is not None:
            self.bar.close()

    def delete(self) -> None:
        """Remove the files of all processes, once their results are written."""
        for path in self._files():
            path.unlink()

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("unfinished-*.jsonl")) if self.folder else []

    def records(self) -> list[dict[str, Any]]:
        """What all processes have written. A last line without its newline was cut off, and is left out."""
        lines = [line for path in self._files() for line in path.read_text(encoding="utf-8").split("\n")[:-1]]
        return [record for line in lines for record in json.loads(line)]
