"""What a data module hands to an evaluation in one step.

Trials are plain classes. Lightning would cast the tensors of a dataclass or a tuple to the trainer's precision.
"""

from typing import TYPE_CHECKING, Any

import torch

from .. import ofdm
from ..model.blocks import Blocks
from ..model.sample import Sample
from ..network import Deployment
from ..simulation import Replay, Scenario, WidebandReplay, WidebandScenario

if TYPE_CHECKING:
    from ..sionna.drops import Drop, Link

Source = Scenario | Replay | WidebandScenario | WidebandReplay


class Trial:
    """One Monte-Carlo ``run`` at one ``value`` of the swept setting. Each subclass adds what is measured there."""

    def __init__(self, run: int, value: Any) -> None:
        self.run, self.value = run, value

    def to(self, device: torch.device) -> "Trial":
        """The trial with its tensors on ``device``, at the same precision."""
        raise NotImplementedError


class StationTrial(Trial):
    """The signals of one station. Along a sweep of ``blocks``, a run's trials build on each other.

    Attributes:
        source: the scenario that the signals were drawn from.
        new_train: the signals to fit on that no earlier trial has brought.
        new_test: unseen signals with their truth, which start a new comparison. With ``None``, the comparison of the
            trial before goes on: its test sample stays, and ``new_train`` joins its training signals.
    """

    def __init__(
        self, run: int, value: Any, source: Source, new_train: Blocks | ofdm.Grid, new_test: Sample | ofdm.Sample | None
    ) -> None:
        super().__init__(run, value)
        self.source, self.new_train, self.new_test = source, new_train, new_test

    def to(self, device: torch.device) -> "StationTrial":
        test = None if self.new_test is None else self.new_test.to(device)
        return StationTrial(self.run, self.value, self.source, self.new_train.to(device), test)


class NetworkTrial(Trial):
    """One drop of a network. It has no signals, since each receiver draws its own, with its own pilots.

    Attributes:
        deployment: the stations, the users and their covariances.
        blocks, test_blocks: how many blocks to fit on, and to measure on.
        seed: together with ``run``, it fixes the signals.
    """

    def __init__(self, run: int, value: Any, deployment: Deployment, blocks: int, test_blocks: int, seed: int) -> None:
        super().__init__(run, value)
        self.deployment, self.blocks, self.test_blocks, self.seed = deployment, blocks, test_blocks, seed

    def to(self, device: torch.device) -> "NetworkTrial":
        return NetworkTrial(self.run, self.value, self.deployment.to(device), self.blocks, self.test_blocks, self.seed)


class LinkTrial(Trial):
    """One ``drop`` of a ``link``. The swept ``value`` is the SNR in dB."""

    def __init__(self, run: int, value: float, link: "Link", drop: "Drop") -> None:
        super().__init__(run, value)
        self.link, self.drop = link, drop

    def to(self, device: torch.device) -> "LinkTrial":
        return LinkTrial(self.run, self.value, self.link, self.drop.to(device))
