"""Where between two locks the samples were lost, and so whether the good slots on either side are safe.

In little noise a broken symbol shows the place. Otherwise the loss may lie in a slot that looks good. That slot is
still safe if its timing reaches on into a slot between the two locks, since the loss then lies further on.
"""

from typing import NamedTuple

from ...nr.modulation import Sampling
from .judging import Look
from .timeline import Slot


class Gap(NamedTuple):
    """About ``lost`` samples are missing after the ``sample``; ``None`` if the pilots were not found again."""

    sample: int
    lost: int | None
    stated: bool = False


class Edge(NamedTuple):
    """The last or the first good slot of a lock.

    Attributes:
        clear: a broken symbol would have shown in it.
        pilots_beyond, prefixes_beyond: the slot beside it, toward the gap, has some of these at the same timing.
    """

    clear: bool = True
    pilots_beyond: bool = False
    prefixes_beyond: bool = False

    @staticmethod
    def of(look: Look, row: int, beyond: int) -> "Edge":
        """That of the slot in ``row``. The row ``beyond`` it may lie outside the ``look``."""
        if not 0 <= beyond < len(look.slots):
            return Edge(look.clear[row])
        return Edge(look.clear[row], look.some_pilots[beyond], look.some_prefixes[beyond])

    def is_safe(self, unplaced: bool, lost: int, sampling: Sampling) -> bool:
        """Whether a gap of ``lost`` samples lies outside this slot. It is ``unplaced`` if no broken symbol shows it."""
        # A loss of nearly whole symbols leaves the prefixes where they were, so they then prove nothing.
        moves_prefixes = (lost + sampling.prefix) % (sampling.size + sampling.prefix) > 2 * sampling.prefix
        if unplaced and abs(lost) <= sampling.prefix:  # Both locks hear the same pilots, so those prove nothing.
            return False
        return (self.clear and not unplaced) or self.pilots_beyond or (self.prefixes_beyond and moves_prefixes)


class Ending(NamedTuple):
    """How a lock was lost.

    Attributes:
        edge: its last good slot.
        fault: a later slot was heard, but was broken or had jumped.
        unplaced: it had jumped, and no broken symbol shows where.
        broken: the slot of the fault, if it has a broken symbol.
    """

    edge: Edge = Edge()
    fault: bool = False
    unplaced: bool = False
    broken: Slot | None = None

    @staticmethod
    def of(look: Look, last: int, fault: int | None) -> "Ending":
        """From the rows of the ``last`` good slot and of the first faulty one after it."""
        edge = Edge.of(look, last, last + 1)
        if fault is None:
            return Ending(edge)
        unplaced = not look.broken[last : fault + 1].any()
        return Ending(edge, True, unplaced, look.slots[fault] if look.broken[fault] else None)

    @property
    def is_safe(self) -> bool:
        """Whether the slot before a ``fault`` is whole, if no lock follows to tell the size of the loss."""
        edge = self.edge
        return not self.unplaced and (edge.clear or (edge.pilots_beyond and edge.prefixes_beyond))
