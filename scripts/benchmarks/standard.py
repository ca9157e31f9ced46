"""The receiver against the standard's requirements, on MDX's link, and on real handsets."""

import csv
import hashlib
import tempfile
from pathlib import Path

import numpy as np

import torchgevd as tg
from torchgevd.lightning import BlockErrors
from torchgevd.lightning.block_errors import SHARE
from torchgevd.lightning.links import block_scores
from torchgevd.sionna import CustomLink, MDXLink
from torchgevd.sionna.baselines import make_receiver
from torchgevd.sionna.custom_link import STANDARD

from .links import curve, draw
from .tables import header, row

MARGIN, STEP = 2.0, 0.5  # The rows are run this many dB under their requirements, and from there up in these steps.
ROWS = [(name, antennas) for name, (_, required) in STANDARD.items() for antennas in required]
# For each MCS: the Eb/N0 at which our curve starts, and those for 10% block errors in Mahdi-Abdollahpour/mdx, of MDX
# and of perfect knowledge with K-best detection.
PUBLISHED = {9: (-8.5, -4.67, -7.72), 14: (-6.0, -3.71, -5.20), 19: (-3.5, -1.68, -1.66)}


def throughputs(link, names, snr, blocks) -> BlockErrors:
    """The receivers' throughputs on the same drops at ``snr``, and further up until the first of them has 70%."""
    receivers, results = {name: make_receiver(name, link) for name in names}, BlockErrors("snr_db", [], list(names))
    while not results.values or results.throughput(names[0], results.values[-1])[0] < SHARE:
        results.values.append(value := snr + STEP * len(results.values))
        for run in range(blocks):
            drop = draw(link, run)
            for name, receive in receivers.items():
                wrong = (receive(drop, link.no(value)) != drop.bits).any(-1)
                results.records.append({"run": run, "value": value, "method": name} | block_scores(link, wrong))
    return results


def requirements(blocks=200, rows=ROWS) -> None:
    """The share of the peak throughput 2 dB under the SNRs of TS 38.104, with half its 95% interval."""
    names = "torchgevd", "perfect+idd"
    header("G-FR1-", "Layers × antennas", "SNR, dB", "Blocks", "torchgevd", "Perfect knowledge", "Both reach 70% at")
    for name, antennas in rows:
        link = CustomLink.standard(name, antennas)
        count = blocks if link.resource_blocks < 273 else blocks // 4
        results = throughputs(link, names, link.required_snr_db - MARGIN, count)
        shares = ["{:.2f} ± {:.2f}".format(*(x[0] for x in results.curve(method, "throughput"))) for method in names]
        reached = ("lower" if np.isnan(snr) else f"{snr:.1f}" for snr in map(results.reaching, names))
        late = " and ".join(reached) if len(results.values) > 1 else ""
        row(name, f"{link.layers}×{antennas}", f"{results.values[0]:.1f}", count, *shares, late)


def mdx(drops=25, indices=tuple(PUBLISHED)) -> None:
    """The Eb/N0 for 10% block errors on MDX's link: 100 transport blocks a point."""
    header("MCS", "torchgevd", "Its block errors", "Published: MDX", "Published: perfect knowledge and K-best")
    for mcs in indices:
        start, *published = PUBLISHED[mcs]
        results = curve(MDXLink(mcs=mcs), "torchgevd", drops, start, STEP)
        points = ", ".join(f"{results.point('torchgevd', x)[0]:.2f} at {x:g}" for x in results.values)
        row(mcs, f"{results.crossing('torchgevd'):.1f} dB", points, *(f"{x:.2f} dB" for x in published))


def handsets(folder: Path | None) -> None:
    """The blocks of aerial_pusch.npz, in the folder --recordings, that have their recorded SHA-256."""
    if folder is None:
        return print("Skipped: it needs --recordings FOLDER.")
    recording = np.load(path := folder / "aerial_pusch.npz")
    digests = recording["sha256"].tolist()
    columns = {name: x for name, x in recording.items() if x.shape == (len(digests),) and name != "sha256"}
    header("Radio", "Passed the CRC", "Right")
    with tempfile.TemporaryDirectory() as scratch:
        with open(table := Path(scratch) / "grants.csv", "w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        for field in ("received", "received_far"):
            tg.decode_file(path, out := Path(scratch) / f"{field}.npz", table, spacing=30e3, fields={"received": field})
            found = tg.io.read_decoded(out)
            right = sum(hashlib.sha256(x).hexdigest() == y for x, y in zip(found["blocks"], digests, strict=True))
            row(field, *(f"{count} of {len(digests)}" for count in (found["crc"].sum(), right)))
