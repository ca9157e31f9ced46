"""Where a pipeline's estimates go."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from tqdm import tqdm

from ..io.containers import FilePath
from ..io.provenance import SOURCE_FIELD, fingerprint, seal, was_made_from
from ..io.writing import Writer, output_format, writing


@dataclass(frozen=True)
class Destination:
    """The output file at ``path``, and how it is written. The other fields are as for `estimate_file`.

    Without ``force`` it replaces only an unchanged output of the same ``kind`` that was made from the same inputs.
    `check` calls ``also`` with the `source`, to check further outputs.
    """

    path: FilePath
    mat_version: str | None = None
    force: bool = False
    progress: bool = False
    kind: str = "estimates"
    also: Callable[[str], None] | None = None
    _inputs: list[Path] = field(default_factory=list, init=False, repr=False, compare=False)

    @property
    def streams(self) -> bool:
        """Whether the parts go to disk as they come. Other formats are held in memory until they are complete."""
        return output_format(self.path, self.mat_version) in ("hdf5", "mat v7.3")

    def check(self, inputs: Iterable[FilePath]) -> None:
        """Raise if the results of these files cannot go here, or would destroy a file. Call it before any work.

        The first call names the recording. Later calls protect further inputs, which count as its settings.
        """
        output_format(self.path, self.mat_version)
        out, paths = Path(self.path), [Path(path) for path in inputs]
        if out.exists() and any(path.exists() and out.samefile(path) for path in paths):
            raise ValueError(f"out is {out}, which is the input; it needs to be another file.")
        if not self._inputs:
            self._inputs.extend(paths)
        if not self._may_replace():
            raise ValueError(
                f"out is {out}, which exists and is no earlier output of torchgevd for this input. Choose another "
                "name, or replace it with --force (in Python, force=True)."
            )
        if self.also is not None:
            self.also(self.source)
        try:
            tempfile.TemporaryFile(dir=out.parent).close()
        except OSError as error:
            raise ValueError(
                f"out is {out}, whose folder cannot be written ({error.strerror}); choose another."
            ) from None

    @cached_property
    def source(self) -> str:
        """What stands for this kind of result from the recording that `check` was given."""
        return f"{self.kind} of {fingerprint(self._inputs)}"

    def _may_replace(self) -> bool:
        out = Path(self.path)
        return self.force or not out.exists() or not out.stat().st_size or was_made_from(out, self.source)

    @contextmanager
    def open(self, input_format: str | None) -> Iterator[Writer]:
        """The file's writer. A MAT file is by default of version 7.3 if the input's `Container.format` is."""
        source, version = self.source, self.mat_version or ("7.3" if input_format == "mat v7.3" else None)
        with writing(self.path, version, self._may_replace) as writer:
            yield writer
            writer.put(SOURCE_FIELD, seal(source, writer.arrays))

    def bar(self, task: str, total: int, unit: str) -> tqdm:
        """A progress bar, which shows only if ``progress`` asks for it."""
        return tqdm(total=total, desc=task, unit=f" {unit}", disable=not self.progress)
