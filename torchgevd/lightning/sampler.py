"""Dividing the items of a dataset among processes."""

from collections.abc import Iterator

from pytorch_lightning import Trainer
from torch.utils.data import DistributedSampler

NOTHING = -1  # A process with no work is given this index.


class RunSampler(DistributedSampler[int]):
    """Gives each process whole runs of ``length`` consecutive items, none of them twice.

    ``DistributedSampler`` pads with repeats, which would bias a mean. Lightning replaces any sampler by it, except
    for its subclasses. With ``fresh``, each epoch goes on to new runs.
    """

    def __init__(self, runs: int, length: int, trainer: Trainer | None, fresh: bool = False) -> None:
        size, rank = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        super().__init__(range(runs), size, rank)  # type: ignore[arg-type]
        self.runs, self.length, self.fresh = runs, length, fresh
        self.set_epoch(0 if trainer is None else trainer.current_epoch)

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.runs if self.fresh else 0
        mine = range(first + self.rank, first + self.runs, self.num_replicas)
        # Lightning refuses an empty loader, and the other processes would wait for this one.
        return iter([run * self.length + item for run in mine for item in range(self.length)] or [NOTHING])

    def __len__(self) -> int:
        return sum(1 for _ in self)
