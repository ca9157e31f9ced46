"""Every public module and command, each beside a peer or beside the bare work that its method needs.

A row is a function of a `Case`, which gives what to time and the `Work` to compare it with. Lightning and the commands
are compared with the same estimates from plain Python, so their ratios show what the interface adds.
"""

import contextlib
import io
import logging
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pytorch_lightning as pl
import scipy
import torch

import torchgevd as tg
from scripts.reference import PUBLIC
from tests import oracle
from tests.support import seed, stacked
from torchgevd import cli, lightning, network, nr, ofdm
from torchgevd.covariance.shared.tuning import STEPS

from .bare import Work, eigenvalues, ffts, noise, peer, products, solves
from .tables import header, row

SPACING, SYMBOLS, SLOTS = 30e3, 14, 2
CG_STEPS = 10  # A wideband solve is granted this many steps of conjugate gradients.
ENOUGH = 0.15  # A call is repeated until it has taken this many seconds in all.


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

    def gevd(self):
        sums = products(self.B, self.N, self.T * (self.P + self.U + self.K), self.N)
        return sums + solves(2 * self.B * self.K, self.N, self.N) + eigenvalues(self.B * self.K, self.N)

    def scoring(self):
        """A step of Fisher scoring."""
        by_slot = products(self.B, self.N, self.T * (self.P + self.K), self.N)
        return solves(self.sets, self.N, self.N) + by_slot + eigenvalues(self.B * self.K, self.N)

    def gains(self):
        return solves(self.B * self.K, self.N, self.N) + products(self.B * self.K, self.T, self.N, self.N)

    def improved(self):
        return solves(self.sets, self.N, self.T * self.K * self.B // self.sets + 1) + self.gains()

    def separation(self):
        """For each block, the data's subspace, and four rounds of detecting and estimating."""
        count = self.B * self.T
        rounds = 8 * products(count, self.K, self.N, self.U, single=True)
        return (
            self.improved()
            + products(count, self.N, self.U, self.N, single=True)
            + rounds
            + solves(count, self.N, self.K)
        )

    def wideband_solve(self, inverses):
        """Inverses on every subcarrier, and conjugate gradients between the tones and the delays and beams."""
        count = self.B * SLOTS
        step = 2 * ffts(count * self.layers * self.M, 2 * self.F) + products(count * self.F, self.M, self.M, 1, True)
        step += 2 * products(count * self.layers, self.M, 2 * self.M, self.F, True)
        return inverses * (solves(count * self.F, self.M, self.M, True) + CG_STEPS * step)

    def wideband_output(self):
        return products(self.B * SLOTS * self.layers * self.M, SYMBOLS, 2, self.F, single=True)


CASES = {
    "small": partial(Case, 1, 12, 3, 5, 70, 30, 3),
    "large": partial(Case, 1, 56, 8, 12, 400, 90, 51),
    "batch": partial(Case, 12, 12, 3, 5, 70, 30, 3),
}
Timed = tuple[Callable[[], object], Work]


def fitted(make, work) -> Callable[[Case], Timed]:
    return lambda c: (partial(make(c), c.blocks), work(c))


def filtered(filter, work) -> Callable[[Case], Timed]:
    return lambda c: (partial(filter, c.blocks, c.known), work(c))


def combined(combiner, work) -> Callable[[Case], Timed]:
    return lambda c: (partial(combiner, c.blocks, c.known, tg.ImprovedMMSEFilter()(c.blocks, c.known)), work(c))


def streamed(c: Case) -> Timed:
    stream = tg.OnlineEstimator()
    stream.update(c.blocks)
    return partial(stream, c.blocks), c.gevd() + c.improved()


def numpy_paper(c: Case) -> Timed:
    signals = oracle.signals(c.blocks)

    def plain():
        pilot, total, share = oracle.moments(signals)
        oracle.mmse(signals, oracle.covariances(signals, pilot, total, share, c.N // 3), pilot)

    return partial(tg.ChannelEstimator(tg.GEVDCovariance(c.N // 3), tg.MMSEFilter()), c.blocks), peer("NumPy", plain)


def pencil(c: Case) -> Timed:
    a, b = c.known.channel, c.known.background
    plain = peer("SciPy", lambda: [scipy.linalg.eigh(x, b.numpy()) for x in a.numpy()])
    return partial(tg.linalg.generalized_eigh, a, b), plain


def compiled(c: Case) -> Timed:
    estimator = tg.ChannelEstimator()
    return partial(torch.compile(lambda x: estimator(x), backend="eager"), c.blocks), peer(
        "itself", partial(estimator, c.blocks)
    )


def in_network(combiner) -> Callable[[Case], Timed]:
    def timed(c: Case) -> Timed:
        known, blocks = c.deployment.covariances, c.T // 4
        estimate = tg.ImprovedMMSEFilter().posterior(c.sent.blocks, known)
        local = isinstance(combiner, network.LocalMMSECombiner)
        work = (
            solves(blocks * c.N, 4, 2 * c.K)
            if local
            else solves(blocks * 2 * c.K, 2 * c.K, 1) + products(blocks * 2 * c.K, 2 * c.K, 4 * c.N, 2 * c.K)
        )
        return partial(combiner, c.sent, known, estimate), work

    return timed


def sionna_estimator(c: Case) -> Timed:
    from sionna.phy.nr import PUSCHLSChannelEstimator

    grid, no = c.link.transmitter().resource_grid, torch.tensor(0.1)
    theirs = partial(PUSCHLSChannelEstimator(grid, 1, c.link.additional_position, 2, "lin"), c.y, no)
    return partial(tg.sionna.ChannelEstimator(grid, c.link.array), c.y, no), peer("Sionna's least squares", theirs)


def sionna_receiver(c: Case, detector: bool = False) -> Timed:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.nr import PUSCHReceiver

    transmitter, no = c.link.transmitter(), torch.tensor(0.1)
    ours = tg.sionna.PUSCHReceiver(transmitter, c.link.array)
    if detector:
        estimator = tg.sionna.ChannelEstimator(transmitter.resource_grid, c.link.array)
        streams = StreamManagement(torch.ones(1, c.link.users, dtype=torch.int64).numpy(), 1)
        bits = c.link.configs()[0].tb.num_bits_per_symbol
        ours = PUSCHReceiver(transmitter, estimator, tg.sionna.Detector(estimator, bits, streams))
    return partial(ours, c.y, no), peer("Sionna's receiver", partial(PUSCHReceiver(transmitter), c.y, no))


def granted(c: Case):
    """Grants, their bits, and a slot in which all of them can be decoded."""
    grants = [nr.Grant(rnti=1 + k, allocation=range(c.resource_blocks), mcs=14, ports=(k,)) for k in range(4)]
    bits = [torch.randint(2, (c.B, x.size), generator=seed(0)) for x in grants]
    channel = c.wideband.replace(users=4, cells=1).sample(c.B, seed(0)).channel
    received = (channel * nr.transmit(grants, bits, c.resource_blocks, 0)[:, :, None]).sum(1)
    return grants, bits, received + 0.03 * torch.randn(received.shape, dtype=received.dtype, generator=seed(0))


def transmitted(c: Case) -> Timed:
    grants, bits, _ = granted(c)
    theirs = peer("Sionna's transmitter", partial(c.link.transmitter(), c.B))
    return partial(nr.transmit, grants, bits, c.resource_blocks, 0), theirs


def received(c: Case) -> Timed:
    grants, _, slot = granted(c)
    return partial(nr.PUSCHReceiver(c.wideband.array), slot, grants, 0, SPACING), sionna_receiver(c)[1]


def sionna_drop(c: Case) -> Timed:
    def ours():
        tg.simulation.three_gpp.drop.cache_clear()
        tg.Scenario.three_gpp("umi", array=c.scenario.array, users=c.K, cells=1, data_samples=0).sample(c.T, seed(0))

    def theirs():
        with tg.simulation.three_gpp.sionna_seeded(0):
            tg.simulation.three_gpp.sionna_model("umi", c.scenario.array, c.K, None, 10.0)(c.T, 10.0)

    return ours, peer("Sionna", theirs)


def trainer(**settings) -> pl.Trainer:
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
    return pl.Trainer(accelerator="cpu", logger=False, **quiet, **settings)


def plain_runs(c: Case, runs: int = 2) -> Work:
    def run():
        scenario = tg.Scenario.paper(**c.settings)
        train, test = scenario.sample(c.T, seed(0)), scenario.sample(c.T, seed(1))
        tg.nmse(tg.ChannelEstimator()(train.blocks, test.blocks), test.channel)

    return runs * peer("Python", run)


def evaluation(c: Case) -> Timed:
    data = lightning.EvaluationData(blocks=c.T, test_blocks=c.T, runs=2, settings=c.settings)
    return lambda: trainer().test(lightning.Evaluation({"a": tg.ChannelEstimator()}), data, verbose=False), plain_runs(
        c
    )


def training(c: Case) -> Timed:
    data = lightning.TrainingData(c.scenario, episodes=2, blocks=c.T)
    covariance = tg.LearnedCovariance()
    optimizer = torch.optim.Adam(covariance.parameters())

    @torch.enable_grad()
    def ours():
        trainer(max_epochs=1, limit_val_batches=0).fit(lightning.Training(covariance), data)

    @torch.enable_grad()
    def step():
        train, test = c.scenario.sample(c.T, seed(0)), c.scenario.sample(48, seed(1))
        tg.nmse(tg.ImprovedMMSEFilter()(test.blocks, covariance(train.blocks)), test.channel).mean().backward()
        optimizer.step()

    return ours, 2 * peer("Python", step)


def network_evaluation(c: Case) -> Timed:
    draw = partial(tg.Deployment.cellular, cells=4, users=c.K, antennas=c.N)
    data, model = lightning.NetworkData(draw, runs=1), lightning.NetworkEvaluation({"a": lightning.Receiver()})

    def plain():
        network.scores(drop := draw(), drop.sample(100, seed(0), data=False))

    return lambda: trainer().test(model, data, verbose=False), peer("Python", plain)


def link_evaluation(c: Case) -> Timed:
    data, receiver = (
        lightning.LinkData(c.link, [10], runs=1),
        tg.sionna.PUSCHReceiver(c.link.transmitter(), c.link.array),
    )
    plain = peer("Python", lambda: receiver(c.link.draw(0).received(0.1), 0.1))
    return lambda: trainer().test(lightning.LinkEvaluation(["torchgevd"]), data, verbose=False), plain


def command(line: str) -> Callable[[], None]:
    """A command in this process, without its start. Each call has a new folder for `{out}`."""

    def run():
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            with contextlib.redirect_stderr(errors := io.StringIO()):
                status = cli.main(line.format(out=out).split())
            assert status == 0, errors.getvalue()

    return run


def on_blocks(line: str, work) -> Callable[[Case], Timed]:
    def timed(c: Case) -> Timed:
        tg.io.write_blocks("blocks.h5", c.blocks)
        return command(line), peer("Python", partial(work, c.blocks))

    return timed


def on_grid(c: Case) -> Timed:
    tg.io.write_grid("grid.h5", c.grid)
    return command("estimate grid.h5 --out {out}/a.h5"), peer(
        "Python", partial(ofdm.ChannelEstimator().posterior, c.grid)
    )


def on_samples(c: Case) -> Timed:
    torch.view_as_real(c.samples.T.contiguous()).numpy().tofile("samples.bin")
    line = f"estimate samples.bin --format float32 --carrier 0 --antennas {c.M} --sample-rate {c.rate} "
    line += f"--spacing {SPACING} --resource-blocks {c.resource_blocks} --dmrs ports=0-{c.layers - 1} n_id=1 "
    line += "--out {out}/a.h5"
    return command(line), peer("Python", partial(ofdm.ChannelEstimator().posterior, c.grid))


def decoded(c: Case) -> Timed:
    grants, _, slot = granted(c)
    pilots = nr.dmrs(range(4), c.resource_blocks, [0])
    tg.io.write_grid("slot.h5", ofdm.Grid(slot, pilots, SPACING))
    flags = (f"--grant rnti={1 + k} allocation=0-{c.resource_blocks - 1} mcs=14 ports={k}" for k in range(4))
    plain = peer("Python", lambda: nr.PUSCHReceiver()(slot, grants, 0, SPACING).sinr)
    return command(f"decode slot.h5 {' '.join(flags)} --out {{out}}/a.h5"), plain


def evaluated(c: Case) -> Timed:
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in c.settings.items())
    line = f"evaluate {flags} --blocks {c.T} --test-blocks {c.T} --estimators auto --combiner none --out {{out}}/a"
    return command(line), plain_runs(c, 5)


def reproduced(c: Case) -> Timed:
    scenario = tg.Scenario.paper(**cli.paper.FITTED)
    data = lightning.EvaluationData(scenario, {"blocks": cli.reproduce.QUICK["blocks"]}, test_blocks=50, runs=1)
    plain = peer("Lightning", lambda: trainer().test(cli.reproduce.evaluation("blocks"), data, verbose=False))
    return command("reproduce --figure blocks --quick --runs 1 --test-blocks 50 --out {out}/a"), plain


def started(c: Case) -> Timed:
    python = partial(subprocess.run, check=True, capture_output=True, cwd=Path(tg.__file__).parents[1])
    theirs = peer("`import torch`", partial(python, [sys.executable, "-c", "import torch"]))
    return partial(python, [sys.executable, "-m", "torchgevd", "--help"]), theirs


# A key starts with the public names that its row covers, and any remark follows a colon. These take a batch.
BATCHED = {
    "SubtractionCovariance": fitted(lambda c: tg.SubtractionCovariance(), Case.gevd),
    "GEVDCovariance": fitted(lambda c: tg.GEVDCovariance(), Case.gevd),
    "LearnedCovariance": fitted(lambda c: tg.LearnedCovariance.pretrained(), Case.gevd),
    "LikelihoodCovariance": fitted(lambda c: tg.LikelihoodCovariance(), lambda c: c.gevd() + STEPS * c.scoring()),
    "AngularCovariance": fitted(
        lambda c: tg.AngularCovariance(c.scenario.array),
        lambda c: c.gevd() + STEPS * (c.scoring() + 6 * solves(c.B * c.K, c.N, 3 * c.N)),
    ),
    "AutoCovariance": fitted(lambda c: tg.AutoCovariance(), lambda c: c.gevd() + STEPS * c.scoring()),
    "DataAidedCovariance": fitted(
        lambda c: tg.DataAidedCovariance(), lambda c: c.gevd() + STEPS * c.scoring() + 2 * c.separation()
    ),
    "LeastSquaresFilter": filtered(tg.LeastSquaresFilter(), lambda c: products(c.B, c.T * c.N, c.P, c.P)),
    "MMSEFilter": filtered(tg.MMSEFilter(), lambda c: products(c.B, c.T * c.N, c.P, c.P) + c.gains()),
    "ImprovedMMSEFilter": filtered(tg.ImprovedMMSEFilter(), Case.improved),
    "TrackingFilter": filtered(tg.TrackingFilter(), lambda c: c.scoring() + c.improved()),
    "DataAidedFilter": filtered(tg.DataAidedFilter(), Case.separation),
    "ChannelEstimator": fitted(
        lambda c: tg.ChannelEstimator(), lambda c: c.gevd() + STEPS * c.scoring() + c.improved()
    ),
    "OnlineEstimator": streamed,
    "MRCombiner": combined(tg.MRCombiner(), lambda c: products(c.B * c.T * c.K, 1, 1, c.N, single=True)),
    "RZFCombiner": combined(
        tg.RZFCombiner(), lambda c: products(c.B * c.T, c.K, c.N, c.K) + solves(c.B * c.T, c.K, c.N)
    ),
    "MMSECombiner": combined(
        tg.MMSECombiner(), lambda c: c.gains() + products(c.B * c.T, c.K, c.N, c.K) + solves(c.B * c.T, c.K, c.N)
    ),
    "ofdm.LeastSquaresFilter": lambda c: (partial(ofdm.LeastSquaresFilter(), c.grid), c.wideband_output()),
    "ofdm.LikelihoodCovariance": lambda c: (
        partial(ofdm.LikelihoodCovariance(c.wideband.array), c.grid),
        c.wideband_solve(3),
    ),
    "ofdm.MMSEFilter": lambda c: (partial(ofdm.MMSEFilter(), c.grid, c.fit), c.wideband_solve(2) + c.wideband_output()),
    "ofdm.DataAidedFilter": lambda c: (
        partial(ofdm.DataAidedFilter("qpsk"), c.grid, c.fit),
        c.wideband_solve(4) + 2 * solves(c.B * SLOTS * SYMBOLS * c.F, c.layers, c.M, True),
    ),
    "ofdm.ChannelEstimator": lambda c: (
        partial(ofdm.ChannelEstimator(), c.grid),
        c.wideband_solve(5) + c.wideband_output(),
    ),
    "ofdm.OnlineEstimator": lambda c: (
        partial(ofdm.OnlineEstimator(c.wideband.array), c.grid),
        c.wideband_solve(3) + c.wideband_output(),
    ),
    "ofdm.Detector": lambda c: (
        partial(ofdm.Detector("16qam"), c.grid, ofdm.MMSEFilter().posterior(c.grid, c.fit)),
        solves(c.B * SLOTS * c.F, c.M, SYMBOLS * c.layers, True)
        + solves(c.B * SLOTS * SYMBOLS * c.F, c.layers, c.layers, True),
    ),
    "ofdm.denoise": lambda c: (partial(ofdm.denoise, c.grid.received[..., 2, :], SPACING), c.wideband_solve(3)),
    "nr.NeighborSearch": lambda c: (partial(nr.NeighborSearch(memory=0), c.grid), ffts(c.B * SLOTS * 1008, c.F)),
    "nr.modulate": lambda c: (
        partial(nr.modulate, c.grid.received, c.rate, SPACING),
        ffts(c.B * SLOTS * SYMBOLS * c.M, int(c.rate / SPACING)),
    ),
    "nr.demodulate": lambda c: (
        partial(nr.demodulate, c.samples, c.rate, SPACING, c.resource_blocks),
        ffts(c.B * SLOTS * SYMBOLS * c.M, int(c.rate / SPACING)),
    ),
    "nr.transmit": transmitted,
    "nr.PUSCHReceiver": received,
    "sionna.ChannelEstimator": sionna_estimator,
    "sionna.Detector": partial(sionna_receiver, detector=True),
    "sionna.PUSCHReceiver": sionna_receiver,
    "estimate: blocks": on_blocks("estimate blocks.h5 --out {out}/a.h5", tg.ChannelEstimator().posterior),
}
SINGLE = {
    "ChannelEstimator: the paper's": numpy_paper,
    "ChannelEstimator: in a compiled model": compiled,
    "diagnose": lambda c: (partial(tg.diagnose, c.blocks, c.known), c.gevd() + c.scoring() + c.improved()),
    "linalg.generalized_eigh": pencil,
    "Scenario": lambda c: (
        partial(c.scenario.sample, c.T, seed(0)),
        noise(c.T * c.N * (c.P + c.U + 7 * c.K))
        + products(c.T, c.N, 7 * c.K, c.P + c.U, True)
        + products(7 * c.K, c.T, c.N, c.N, True),
    ),
    "Scenario: a drop of 3GPP": sionna_drop,
    "WidebandScenario": lambda c: (
        partial(c.wideband.sample, SLOTS, seed(0)),
        noise(SLOTS * c.M * SYMBOLS * c.F) + products(2 * c.layers, SLOTS * c.M * SYMBOLS, 8, c.F, True),
    ),
    "nr.synchronize": lambda c: (
        partial(nr.synchronize, c.samples, c.rate, SPACING, c.grid.pilots),
        ffts(7 * c.M * c.layers, 2 ** c.samples.shape[-1].bit_length()),
    ),
    "network.CentralMMSECombiner": in_network(network.CentralMMSECombiner()),
    "network.PartialMMSECombiner": in_network(network.PartialMMSECombiner()),
    "network.LocalMMSECombiner": in_network(network.LocalMMSECombiner()),
    "lightning.Evaluation": evaluation,
    "lightning.Training": training,
    "lightning.NetworkEvaluation": network_evaluation,
    "lightning.LinkEvaluation": link_evaluation,
    "inspect": on_blocks("inspect blocks.h5", lambda _: tg.io.read_blocks("blocks.h5")),
    "estimate: a grid": on_grid,
    "estimate: samples": on_samples,
    "decode": decoded,
    "evaluate": evaluated,
}
FIXED = {"reproduce": reproduced, "--help": started}  # These have a size of their own.
# These are base classes, or only name a curve.
UNTIMED = {"CovarianceModule", "FilterModule", "covariance.CovarianceEstimator", "filters.Filter"}
UNTIMED |= {"lightning.KnownStatistics", "lightning.ClosedForm"}
ROWS = {
    "small": BATCHED | SINGLE | FIXED,
    "large": BATCHED | SINGLE,
    "batch": BATCHED,
}


def processor_time() -> float:
    """That of this process, and of those that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(function: Callable[[], object]) -> float:
    """The best processor time of at `least` so many calls, and of more while they are short."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < ENOUGH and len(times) < 20):
        start = processor_time()
        function()
        times.append(processor_time() - start)
    return min(times)


def everything(pattern: str = "") -> None:
    """processor times of every module and command; --rows selects some by a regular expression on "NAME, SIZE" """
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    header("What", "Size", "ms", "Beside", "ms", "Ratio")
    ratios, failed = {}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for size, rows in ROWS.items():
            case = CASES[size]()
            for name in (name for name in rows if re.search(pattern, f"{name}, {size}")):
                try:
                    ours, work = rows[name](case)
                    mine, theirs = seconds(ours), seconds(work)
                except (Exception, SystemExit) as error:  # The other rows are still worth their time.
                    failed.append(f"{name}, {size}: {error!r}")
                    continue
                ratios[f"{name}, {size}"] = mine / theirs
                row(name, size, f"{1e3 * mine:.2f}", work.name, f"{1e3 * theirs:.2f}", f"{mine / theirs:.2f}")
    worst = sorted(ratios, key=ratios.__getitem__, reverse=True)[:10]
    print("\nThe worst:", "; ".join(f"{name}: {ratios[name]:.1f}" for name in worst))
    covered = {key.partition(":")[0] for key in ROWS["small"]}
    modules = (name for name, x in PUBLIC.items() if isinstance(x, type) and issubclass(x, torch.nn.Module))
    print("Modules without a row:", ", ".join(name for name in modules if name not in covered | UNTIMED) or "none")
    if failed:
        sys.exit("\n".join(["These rows failed:", *failed]))
