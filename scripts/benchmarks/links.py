"""Block errors and time of whole receivers, on Sionna's links."""

import math
import time
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgevd as tg
from torchgevd.cli.link_figures import draw_curve
from torchgevd.core.constellations import draw_normal
from torchgevd.lightning import BlockErrors
from torchgevd.simulation.settings import seeded
from torchgevd.sionna import CellularLink, NeuralRxLink, PUSCHReceiver
from torchgevd.sionna.baselines import make_receiver

from .tables import header, row

LOWEST = 0.04  # A curve ends below this rate, of which a few hundred blocks say little.
# These are the Eb/N0 for 10% and 1% of block errors in NVlabs/neural_rx, nrx_large, with two users.
PUBLISHED = {
    "Sionna's default": (4.19, 5.41),
    "LMMSE and K-best": (2.43, 3.62),
    "large neural receiver": (2.27, 3.52),
}
PERFECT_K_BEST = 1.72  # The same source has this Eb/N0 for 10% with perfect knowledge and K-best detection.
STYLES = [
    ("C0", "o", "-"),
    ("C9", "s", "-"),
    ("black", ".", "--"),
    ("C7", "x", "-"),
    ("C5", "+", "-"),
    ("C1", "^", "-"),
    ("C3", "v", "-"),
]


def draw(link, run):
    """The drop that ``evaluate --link`` gives this number."""
    return link.draw(seeded(0, run).initial_seed())


def curve(link, name, drops, start, step, weaker=None) -> BlockErrors:
    """A receiver's block errors from ``start`` up, or from lower down if that is already under 10%.

    A drop that was decoded at a lower SNR, or at this one in the fewer rounds of the ``weaker`` curve, counts as
    decoded without another run.
    """
    receive, results = make_receiver(name, link), BlockErrors("snr_db", [], [name], settings={"link": repr(link)})

    def measure(snr):
        known = results.records + (weaker.records if weaker else [])
        clean = {x["run"] for x in known if x["value"] <= snr and not any(x["bler"])}
        for run in range(drops):
            failed = [0] * link.blocks
            if run not in clean:
                drop = draw(link, run)
                failed = (receive(drop, link.no(snr)) != drop.bits).any(-1).flatten().int().tolist()
            results.records.append({"run": run, "value": snr, "method": name, "bler": failed})
        results.values = sorted([*results.values, snr])

    measure(start)
    while results.point(name, results.values[0])[0] <= 0.1:
        measure(results.values[0] - step)
    while results.point(name, results.values[-1])[0] > LOWEST and results.values[-1] < start + 12 * step:
        measure(results.values[-1] + step)
    return results


def _row(label, results):
    snr = results.crossing(results.methods[0])
    row(label, "never" if math.isnan(snr) else f"{snr:.1f} dB")


def _panel(axes, link, curves, title):
    for (label, results), (color, marker, line) in zip(curves.items(), STYLES, strict=False):
        draw_curve(
            axes, results, results.methods[0], label=label, color=color, marker=marker, linestyle=line, markersize=4
        )
    axes.set(xlabel=link.axis, yscale="log", ylim=(0.01, 1), title=title)
    axes.axhline(0.1, color="grey", linewidth=0.6)
    axes.grid(alpha=0.3, which="both", linewidth=0.4)


def published_link() -> dict:
    """Block errors on the link of NVIDIA's neural receivers: 400 transport blocks a point."""
    link, drops = NeuralRxLink(), 200
    short = curve(link, "torchgevd:5x4", drops, 0.5, 0.5)
    curves = {
        "torchgevd": curve(link, "torchgevd", drops, 0, 0.5, weaker=short),
        "torchgevd, 20 LDPC iterations": short,
        "Perfect knowledge, one pass": curve(link, "perfect", drops, 1.5, 0.5),
        "Sionna's default": curve(link, "ls", drops, 4, 0.5),
    }
    header("Receiver", "Eb/N0 for 10%")
    for label, results in curves.items():
        _row(label, results)
    for label, (snr, _) in PUBLISHED.items():
        row(f"Published: {label}", f"{snr} dB")
    row("Published: perfect knowledge and K-best", f"{PERFECT_K_BEST} dB")
    return curves


def three_cells() -> dict:
    """Block errors beside two other cells: 400 transport blocks a point."""
    link, drops = CellularLink(), 100
    curves = {
        "torchgevd": curve(link, "torchgevd", drops, 7, 1),
        "torchgevd, neighbours' DMRS on symbol 3": curve(replace(link, neighbor_position=3), "torchgevd", drops, 7, 1),
        "Perfect knowledge, one pass": curve(link, "perfect", drops, 8, 1),
        "Sionna's default": curve(link, "ls", drops, 15, 1),
        "Sionna's least squares, EP": curve(link, "ls+ep", drops, 15, 1),
        "Sionna's least squares, iterative": curve(link, "ls+idd", drops, 14, 1),
    }
    header("Receiver", "SNR for 10%")
    for label, results in curves.items():
        _row(label, results)
    return curves


def figure() -> None:
    """The tables of both links, and their figure as docs/bler.png."""
    drawn = Figure(figsize=(10, 5.4), dpi=120, layout="constrained")
    left, right = drawn.subplots(1, 2, sharey=True)
    _panel(left, NeuralRxLink, published_link(), "NVIDIA's link")
    for (label, snrs), style in zip(PUBLISHED.items(), ("C7x:", "C8^:", "C3D:"), strict=True):
        left.plot(snrs, (0.1, 0.01), style, label=f"Published: {label}", markersize=4, linewidth=1.2, clip_on=False)
    _panel(right, CellularLink, three_cells(), "Three cells")
    left.set_ylabel("Block error rate")
    for axes in (left, right):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False, fontsize=7.5)
    drawn.savefig(Path(__file__).parents[2] / "docs" / "bler.png")


def hard_cases() -> None:
    """Fast users with one DMRS symbol, and a neighbour who misses the pilots: 200 transport blocks a point."""
    fast, burst = CellularLink(speed=120 / 3.6), CellularLink(tg.LinearArray(8), cells=1, burst_db=10.0)
    header("Three cells at 120 km/h", "SNR for 10%")
    _row("Two DMRS symbols", curve(replace(fast, additional_position=1), "torchgevd", 50, 5, 1))
    _row("One DMRS symbol", curve(fast, "torchgevd", 50, 8, 1))
    names = {"torchgevd": "torchgevd", "Its first round": "torchgevd:1x20", "Sionna's default": "ls"}
    header("Block errors", *names)
    row("A neighbour 10 dB up on symbols 4 to 10; 8 antennas, 10 dB", *_rates(burst, names.values(), 10, 50))
    small = CellularLink(tg.LinearArray(2), users=1, cells=1, resource_blocks=1)
    row("One user, 1 resource block, 2 antennas, 8 dB", *_rates(small, names.values(), 8, 200))
    row("Two users, the same, 20 dB", *_rates(replace(small, users=2), names.values(), 20, 100))


def _rates(link, names, snr, drops):
    receivers, wrong = [make_receiver(name, link) for name in names], 0
    for run in range(drops):
        drop = draw(link, run)
        wrong += torch.stack([(receive(drop, link.no(snr)) != drop.bits).any(-1).sum() for receive in receivers])
    return (wrong / (drops * link.blocks)).tolist()


def _of_link(link, snr, drops=16):
    """A link's transmitter and array, its noise, and what was received and sent in each drop."""
    no = link.no(snr)
    return (
        link.transmitter(),
        link.array,
        no,
        [(x.received(no), x.bits) for x in (draw(link, run) for run in range(drops))],
    )


def _flat(resource_blocks, table, mcs, snr, batch, calls=4):
    """The same for one user with 4 antennas, and a flat Rayleigh channel in each slot."""
    from sionna.phy import config, nr

    config.seed, user, no = 0, nr.PUSCHConfig(), 10 ** (-snr / 10)
    user.carrier.n_size_grid, user.carrier.subcarrier_spacing = resource_blocks, 30
    user.tb.mcs_table, user.tb.mcs_index = table, mcs
    with warnings.catch_warnings(action="ignore"):  # Sionna finds the standard's highest MCS a little too high.
        transmitter, generator, slots = nr.PUSCHTransmitter(user), seeded(0, 0), []
    for sent, bits in (transmitter(batch) for _ in range(calls)):
        signal = draw_normal((batch, 1, 4, 1, 1), generator) * sent
        slots.append((signal + no**0.5 * draw_normal(signal.shape, generator), bits))
    return transmitter, None, no, slots


def speed() -> None:
    """The time of a call, over that of Sionna's default receiver."""
    from sionna.phy import nr

    header("Link", "Block errors", "Time over that of Sionna's default")
    panel = CellularLink(tg.PlanarArray(4, 4, 2), resource_blocks=24)
    for label, make, *settings in (
        ("NVIDIA's, 1 dB", _of_link, NeuralRxLink(), 1),
        ("Three cells, 32 ports, 24 resource blocks, 4 dB", _of_link, panel, 4),
        ("The same at 5.5 dB", _of_link, panel, 5.5),
        ("64 slots of 4 resource blocks, 4 antennas, MCS 14, 4 dB", _flat, 4, 1, 14, 4, 64),
        ("The same at 10 dB", _flat, 4, 1, 14, 10, 64),
        ("A clean slot of 273 resource blocks, 256-QAM, 4 antennas", _flat, 273, 2, 27, 40, 1),
    ):
        transmitter, array, no, calls = make(*settings)
        receivers, times, wrong = (PUSCHReceiver(transmitter, array), nr.PUSCHReceiver(transmitter)), [], []
        for received, bits in (calls[0], *calls):  # The first call builds what later calls reuse.
            for receiver in receivers:
                start = time.process_time()
                wrong.append(float((receiver(received, no) != bits).any(-1).float().mean()))
                times.append(time.process_time() - start)
        seconds, rates = (torch.tensor(x[2:]).view(-1, 2).mean(0) for x in (times, wrong))
        row(label, f"{rates[0]:.2f}", f"{seconds[0] / seconds[1]:.2f}")
