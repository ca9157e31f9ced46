"""Block errors against SNR on a link of Sionna, with ``Trainer.test``."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch.utils.data import Dataset

from ..core.arguments import check_type, whole
from ..simulation.settings import seeded
from ..sionna.baselines import Receive, make_receiver
from ..sionna.custom_link import CustomLink
from ..sionna.drops import Drop, Link
from .base import BaseEvaluation, Scores
from .block_errors import BlockErrors
from .data import EvaluationData
from .sampler import NOTHING
from .trials import LinkTrial, Trial

BLOCKS = 200  # By default a point has at most this many transport blocks.
ERRORS = 100  # By default a receiver stops at this many wrong blocks, which give its rate to about 10%.


class LinkData(EvaluationData):
    """The drops of a link. A drop follows from ``seed`` and its number, and is the same at every SNR.

    Args:
        link: any of `torchgevd.sionna`: a `CustomLink`, `NeuralRxLink`, `MDXLink` or `CellularLink`.
        snr_db: the points of the curves. Default: the link's own.
        runs: the most drops at a point. Default: enough for 200 transport blocks.

    Example:
        >>> from torchgevd.lightning import LinkData
        >>> LinkData(tg.sionna.CellularLink(), snr_db=[10, 12]).runs
        50
    """

    def __init__(
        self,
        link: Link,
        snr_db: Sequence[float] | None = None,
        *,
        runs: int | None = None,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        check_type("link", link, Link)
        runs = math.ceil(BLOCKS / link.blocks) if runs is None else runs
        super().__init__(
            sweep={"snr_db": link.snr_db if snr_db is None else snr_db}, runs=runs, seed=seed, workers=workers
        )
        if not all(isinstance(value, Real) and math.isfinite(value) for value in self.values):
            raise ValueError(f"snr_db is {snr_db!r}; it needs finite numbers.")
        self.link, self.values = link, sorted(set(self.values))

    def describe(self) -> dict[str, Any]:
        link: dict[str, Any] = {"link": repr(self.link), "axis": self.link.axis}
        if isinstance(self.link, CustomLink):
            link |= {"peak_rate": self.link.peak_rate, "required_snr_db": self.link.required_snr_db}
        return link | {"runs": self.runs, "seed": self.seed, "snr_db": self.values}

    def source(self, run: int, value: Any) -> Any:
        """The link, which is the same in all trials."""
        return self.link

    def _dataset(self) -> Dataset[Trial | None]:
        return _Drops(self.link, self.values, self.seed)


class _Drops(Dataset[Trial | None]):
    """Each drop at each SNR, one after the other."""

    def __init__(self, link: Link, values: list[float], seed: int) -> None:
        self.link, self.values, self.seed = link, values, seed
        self._last: tuple[int, Drop] | None = None

    def __getitem__(self, index: int) -> Trial | None:
        if index == NOTHING:
            return None
        run, step = divmod(index, len(self.values))
        if self._last is None or self._last[0] != run:
            self._last = run, self.link.draw(seeded(self.seed, run).initial_seed())
        return LinkTrial(run, self.values[step], self.link, self._last[1])


class LinkEvaluation(BaseEvaluation[LinkTrial, BlockErrors]):
    """Counts the transport blocks that receivers get wrong on the drops of a `LinkData`. All get the same drops.

    After ``Trainer.test``, `results` is a `BlockErrors`. With a ``TensorBoardLogger``, the curves are logged.

    Args:
        receivers: names that ``torchgevd evaluate --link`` knows. Or a dictionary from a label to such a name, or to
            a function ``(link, device)`` that makes a receiver ``(drop, no) -> bits``. With HARQ, the bits of a
            drop's slot are those after that transmission and all before it.
        errors: a receiver stops at an SNR once it has this many wrong blocks there. Each process counts its share.

    Example:
        >>> from torchgevd.lightning import LinkData, LinkEvaluation
        >>> model = LinkEvaluation(["perfect", "ls"])
        >>> _ = trainer.test(model, LinkData(tg.sionna.NeuralRxLink(2), [-10, 20], runs=1), verbose=False)
        >>> model.results.curve("ls", "bler")[0].tolist()
        [1.0, 0.0]
    """

    data_type, results_type = LinkData, BlockErrors

    def __init__(
        self,
        receivers: Sequence[str] | Mapping[str, str | Callable[[Link, torch.device], Receive]],
        errors: int = ERRORS,
    ) -> None:
        if not receivers or isinstance(receivers, str):
            raise ValueError(f"receivers is {receivers!r}; it needs a list of at least one name.")
        named = dict(receivers) if isinstance(receivers, Mapping) else {name: name for name in receivers}
        super().__init__(named)
        self.receivers = named
        self.errors = whole("errors", errors, 1)
        self._built: dict[str, Receive] = {}
        self._wrong: Counter[tuple[str, float]] = Counter()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": {}}

    def on_test_start(self) -> None:
        super().on_test_start()
        link = self.trainer.datamodule.link  # type: ignore[attr-defined]
        self._wrong.clear()
        self._built = {
            name: make_receiver(x, link, self.device) if isinstance(x, str) else x(link, self.device)
            for name, x in self.receivers.items()
        }

    def measure(self, trial: LinkTrial) -> dict[str, Scores]:
        drop, no = trial.drop, trial.link.no(trial.value)
        scores: dict[str, Scores] = {name: {} for name in self._built}
        for name, receive in self._built.items():
            if self._wrong[name, trial.value] * self.trainer.world_size < self.errors:
                scores[name] = block_scores(trial.link, (receive(drop, no) != drop.bits).any(-1))
                self._wrong[name, trial.value] += int(sum(scores[name]["bler"]))
        return scores


def block_scores(link: Link, wrong: torch.Tensor) -> Scores:
    """A record of `BlockErrors`, from which of a drop's blocks ``(slots, users)`` are ``wrong``."""
    if not link.has_harq:
        return {"bler": wrong.flatten().int().tolist()}
    pending = wrong.int().cumprod(0)
    scores = {"bler": pending[0], "transmissions": 1 + pending[:-1].sum(0), "lost": pending[-1]}
    return {name: x.tolist() for name, x in scores.items()}
