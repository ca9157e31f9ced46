"""Where a pipeline's estimates go."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ..io.containers import FilePath
from ..io.estimates import check_output
from ..io.writing import Writer, output_format, writing


@dataclass(frozen=True)
class Destination:
    """The output file at ``path``, and how it is written. The other fields are as for `estimate_file`."""

    path: FilePath
    mat_version: str | None = None
    force: bool = False
    progress: bool = False

    @property
    def streams(self) -> bool:
        """Whether the parts go to disk as they come. Other formats are held in memory until they are complete."""
        return output_format(self.path, self.mat_version) in ("hdf5", "mat v7.3")

    def check(self, inputs: Iterable[FilePath]) -> None:
        """Raise if the estimates of these files cannot go here, or would destroy a file. Call it before any work."""
        for path in inputs:
            check_output(Path(path), self.path, self.mat_version, self.force)

    def open(self, input_format: str | None) -> AbstractContextManager[Writer]:
        """The file's writer. A MAT file is by default of version 7.3 if the input's `Container.format` is."""
        return writing(self.path, self.mat_version or ("7.3" if input_format == "mat v7.3" else None))

    def bar(self, task: str, total: int, unit: str) -> tqdm:
        """A progress bar, which shows only if ``progress`` asks for it."""
        return tqdm(total=total, desc=task, unit=f" {unit}", disable=not self.progress)
