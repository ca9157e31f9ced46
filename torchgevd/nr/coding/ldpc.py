"""The LDPC codes of TS 38.212, clause 5.3.2: their graphs, the encoder and layered belief propagation.

The words of ``B`` code blocks are ``(B, nodes + 1)``. The last node is a spare one that is known to be 0, with which
checks of unequal degree are filled up.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .constants import remembered

# Table 5.3.2-1: each lifting size Z, and the set that it is in.
LIFTINGS = {a << j: index for index, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15)) for j in range(8) if a << j <= 384}
CORE = 4  # The first rows share their parity bits. Each later row has one column of parity bits of its own.
PUNCTURED = 2  # The first columns are never sent.
SURE = 1 - 2**-21  # A check's product is scaled by this, which keeps its message below 15.3 in single precision.
TINY = 1e-12  # This is added to a factor of that product, so that one of 0 can be divided out again.


class Graph(NamedTuple):
    """Base graph 1 or 2, in which each entry stands for a ``lifting × lifting`` cyclic shift."""

    base: int
    lifting: int

    @property
    def rows(self) -> int:
        """Of the base graph."""
        return 46 if self.base == 1 else 42

    @property
    def systematic(self) -> int:
        """The columns of the base graph that hold the message."""
        return 22 if self.base == 1 else 10

    @property
    def nodes(self) -> int:
        """The bits of a whole word."""
        return (self.systematic + self.rows) * self.lifting


@cache
def _table() -> np.ndarray:
    with (files("torchgevd") / "data" / "base_graphs.csv").open() as file:
        return np.loadtxt(file, dtype=np.int64, delimiter=",")


def _entries(graph: Graph, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a row of the base graph, and their shifts."""
    entries = _table()[(_table()[:, 0] == graph.base) & (_table()[:, 1] == row)]
    return entries[:, 2], entries[:, 3 + LIFTINGS[graph.lifting]] % graph.lifting


def _checks(graph: Graph, rows: Sequence[int]) -> Tensor:
    """The nodes ``(degree, checks)`` of each check in these ``rows``."""
    entries, z = [_entries(graph, row) for row in rows], graph.lifting
    nodes = np.full((max(len(columns) for columns, _ in entries), len(rows), z), graph.nodes)
    for place, (columns, shifts) in enumerate(entries):
        nodes[: len(columns), place] = z * columns[:, None] + (shifts[:, None] + np.arange(z)) % z
    return torch.from_numpy(nodes).flatten(1)


@remembered
def layers(graph: Graph, rows: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """The `_checks` of each step of an iteration. Neighbouring ``rows`` that share no column are one step."""
    steps: list[list[int]] = []
    taken: set[int] = set()
    for row in rows:
        columns = set(_entries(graph, row)[0].tolist())
        if not steps or columns & taken:
            steps.append([])
            taken = set()
        steps[-1].append(row)
        taken |= columns
    return [_checks(graph, step).to(device) for step in steps]


@remembered
def _core_and_extension(graph: Graph, device: torch.device) -> tuple[Tensor, list[Tensor], int]:
    """The core's `_checks`, the other rows' `layers`, and the shift of the first parity column in the core's sum."""
    shifts = [
        int(x)
        for row in range(CORE)
        for column, x in zip(*_entries(graph, row), strict=True)
        if column == graph.systematic
    ]
    unpaired = next(shift for shift in shifts if shifts.count(shift) % 2)
    return _checks(graph, range(CORE)).to(device), layers(graph, tuple(range(CORE, graph.rows)), device), unpaired


def _gathered(words: Tensor, checks: Tensor) -> Tensor:
    """The nodes of each check, ``(B, degree, checks)``."""
    return words.gather(1, checks.view(1, -1).expand(len(words), -1)).unflatten(1, checks.shape)


def _parity(words: Tensor, checks: Tensor) -> Tensor:
    return _gathered(words, checks).sum(1, dtype=torch.uint8) & 1


def encode(graph: Graph, bits: Tensor) -> Tensor:
    """The words, as uint8, of messages ``(B, K')`` that are filled up with zeros."""
    (core, extension, shift), z = _core_and_extension(graph, bits.device), graph.lifting
    words = bits.new_zeros(len(bits), graph.nodes + 1, dtype=torch.uint8)
    words[:, : bits.shape[1]] = bits
    parity = words[:, graph.systematic * z : -1].unflatten(1, (-1, z))
    # In the sum of the core's rows, all parity columns but the first cancel. Each row then gives the next column.
    parity[:, 0] = (_parity(words, core).unflatten(1, (CORE, z)).sum(1) & 1).roll(shift, 1)
    for row in range(CORE - 1):
        parity[:, row + 1] = _parity(words, core[:, row * z : (row + 1) * z].contiguous())
    parity[:, CORE:] = torch.cat([_parity(words, checks) for checks in extension], 1).unflatten(1, (-1, z))
    return words


def satisfies_core(graph: Graph, words: Tensor) -> Tensor:
    """Whether each of the uint8 ``words`` passes the checks of the core, which cover all of its message."""
    return _parity(words, _core_and_extension(graph, words.device)[0]).amax(1) == 0


def sweep(belief: Tensor, messages: list[Tensor], steps: list[Tensor]) -> None:
    """One iteration of layered belief propagation, in place. It can be differentiated.

    ``belief`` holds words of ``ln P(0) / P(1)``, and ``messages`` the checks' last LLRs ``(B, degree, checks)`` for
    each of the ``steps``. With ``t = tanh((belief - message) / 2)``, a check sends ``2 atanh(Π t)``, where the product
    runs over its other nodes.

    Reference:
        D. E. Hocevar, "A reduced complexity decoder architecture via layered decoding of LDPC codes", 2004.
    """
    for step, checks in enumerate(steps):
        nodes = checks.view(1, -1).expand(len(belief), -1)
        # The gradient of a gather keeps its input, which the scatter would overwrite.
        heard = belief[:, checks] if belief.requires_grad else belief.gather(1, nodes).view(-1, *checks.shape)
        messages[step] = _replies(heard.sub_(messages[step]))
        belief.scatter_(1, nodes, (heard + messages[step]).flatten(1))


def _replies(heard: Tensor) -> Tensor:
    """The checks' messages. The second form is the same by ``t = 2 σ(heard) - 1``, and takes a third of the time."""
    if heard.requires_grad:  # Dividing a node's own factor out has no gradient where that factor is 0.
        t = (heard / 2).tanh()
        before, after = (pad(x[:, :-1], (0, 0, 1, 0), value=1.0).cumprod(1) for x in (t, t.flip(1)))
        return 2 * torch.atanh(SURE * before * after.flip(1))
    halves = heard.sigmoid().sub_(0.5).add_(TINY)
    product = halves.prod(1, keepdim=True).mul_(SURE * 2 ** (heard.shape[1] - 2))
    return torch.div(product, halves, out=halves).add_(0.5).logit_()
