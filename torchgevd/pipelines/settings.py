"""What a user says about an input file: one value for each kind of file. ``None`` leaves a setting to the file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class BlockSettings:
    """How a narrowband recording is read. The fields are the arguments of `torchgevd.io.Recording`."""

    fields: Mapping[str, str] | None = None
    axes: str | Mapping[str, str] | None = None
    index_base: int | None = None


@dataclass(frozen=True, kw_only=True)
class SlotSettings:
    """What both kinds of wideband file take.

    Attributes:
        spacing: of the subcarriers, in Hz.
        dmrs, srs: the pilots, as for `nr.Schedule`.
        first_slot: the number of the first slot. Default: it is found from the pilots.
    """

    spacing: float | None = None
    dmrs: Any = ()
    srs: Any = ()
    first_slot: int | None = None

    @property
    def has_pilots(self) -> bool:
        """Whether the pilots are given by their settings."""
        return bool(self.dmrs or self.srs)

    @property
    def first_resource_block(self) -> int:
        """The common resource block at which the grid begins, as the first DMRS counts them."""
        first = self.dmrs if isinstance(self.dmrs, Mapping) else next(iter(self.dmrs), {})
        return first.get("first_resource_block", 0)


@dataclass(frozen=True, kw_only=True)
class GridSettings(SlotSettings):
    """How a file of demodulated slots is read. ``fields`` and ``axes`` are as for `torchgevd.io.read_grid`."""

    fields: Mapping[str, str] | None = None
    axes: str | Mapping[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class SampleSettings(SlotSettings):
    """How a radio's samples are read and cut into slots. `estimate_samples_file` describes the fields."""

    # How the file holds the samples.
    number_format: str | None = None
    antennas: int | None = None
    field: str | None = None
    axes: str | None = None
    swap_iq: bool = False
    # What the radio was tuned to.
    resource_blocks: int | None = None
    sample_rate: float | None = None
    carrier_frequency: float | None = None
    # The timing of the slot `first_slot`, if it is not to be searched for.
    start: int | None = None
    frequency_offset: float | None = None
