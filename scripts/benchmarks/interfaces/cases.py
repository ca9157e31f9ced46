"""The inputs of the rows, in three sizes. Each is made when a row first asks for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch

import torchgevd as tg
from tests.support import seed, stacked
from torchgevd import nr, ofdm

from .bare import Work

SPACING, SYMBOLS, SLOTS = 30e3, 14, 2
Timed = tuple[Callable[[], object], Work]


@dataclass
class Case:
    """One size of input: `B` stations, `N` antennas, `K` users, `P` pilots, `T` blocks, `U` data, and the band."""

    B: int
    N: int
    K: int
    P: int
    T: int
    U: int
    resource_blocks: int

    def stations(self, draw):
        return draw(seed(0)) if self.B == 1 else stacked(draw(seed(station)) for station in range(self.B))

    @property
    def settings(self):
        return {"antennas": self.N, "users": self.K, "pilots": self.P, "data_samples": self.U, "spread": 17.0}

    @cached_property
    def scenario(self):
        return tg.Scenario.paper(**self.settings)

    @cached_property
    def sample(self):
        """That of the first station."""
        return self.scenario.sample(self.T, seed(0))

    @cached_property
    def blocks(self):
        return self.stations(lambda generator: self.scenario.sample(self.T, generator).blocks)

    @cached_property
    def known(self):
        return self.scenario.covariances

    @cached_property
    def sets(self):
        """The number of different sets of senders, each of which needs a factorisation."""
        senders = self.blocks.senders().reshape(self.B, -1, self.K)
        return sum(len(x.unique(dim=0)) for x in senders)

    @property
    def F(self):
        return 12 * self.resource_blocks

    @property
    def layers(self):
        return min(self.K, 4)

    @cached_property
    def wideband(self):
        settings = {"users": self.layers, "cells": 2, "snr_db": 8.0, "doppler": 40.0, "continuous": True}
        return tg.WidebandScenario(self.N // 2, resource_blocks=self.resource_blocks, **settings)

    @property
    def M(self):
        """The antennas of the wideband station."""
        return self.wideband.antennas

    @cached_property
    def grid(self):
        return self.stations(lambda generator: self.wideband.sample(SLOTS, generator).grid)

    @cached_property
    def fit(self):
        return ofdm.LikelihoodCovariance(self.wideband.array)(self.grid)

    @property
    def rate(self):
        """The lowest usual sample rate that holds the band."""
        return SPACING * max(128, 2 ** (self.F * 9 // 8).bit_length())

    @cached_property
    def samples(self):
        return nr.modulate(self.grid.received, self.rate, SPACING)

    @cached_property
    def link(self):
        return tg.sionna.CellularLink(array=self.wideband.array, resource_blocks=self.resource_blocks, cells=1)

    @cached_property
    def y(self):
        return torch.cat([self.link.draw(station).received(0.1) for station in range(self.B)])

    @cached_property
    def deployment(self):
        return tg.Deployment.cell_free(stations=self.N, users=2 * self.K, antennas=4, side=40.0 * self.N**0.5)

    @cached_property
    def sent(self):
        return self.deployment.sample(self.T // 4, seed(0), data=False)

    @cached_property
    def granted(self):
        """Grants, their bits, and a slot in which all of them can be decoded."""
        grants = [nr.Grant(rnti=1 + k, allocation=range(self.resource_blocks), mcs=14, ports=(k,)) for k in range(4)]
        bits = [torch.randint(2, (self.B, x.size), generator=seed(0)) for x in grants]
        channel = self.wideband.replace(users=4, cells=1).sample(self.B, seed(0)).channel
        received = (channel * nr.transmit(grants, bits, self.resource_blocks, 0)[:, :, None]).sum(1)
        return grants, bits, received + 0.03 * torch.randn(received.shape, dtype=received.dtype, generator=seed(0))


CASES = {
    "small": partial(Case, 1, 12, 3, 5, 70, 30, 3),
    "large": partial(Case, 1, 56, 8, 12, 400, 90, 51),
    "batch": partial(Case, 12, 12, 3, 5, 70, 30, 3),
}
