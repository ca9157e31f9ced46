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
PUBLISHED = {9: (-8.5, -4.67, -7.72), 14: (-7.0, -3.71, -5.20), 19: (-5.0, -1.68, -1.66)}


def throughputs(link, name, snr, blocks) -> BlockErrors:
    """A receiver's throughput at ``snr``, and further up until it has 70%.

    A block that has passed at once at a lower SNR counts as doing so again.
    """
    receive, results, passed = make_receiver(name, link), BlockErrors("snr_db", [], [name]), {}
    while not results.values or results.throughput(name, results.values[-1])[0] < SHARE:
        results.values.append(value := snr + STEP * len(results.values))
        for run in range(blocks):
            if (scores := passed.get(run)) is None:
                drop = draw(link, run)
                scores = block_scores(link, (receive(drop, link.no(value)) != drop.bits).any(-1))
            passed[run] = None if any(scores["bler"]) else scores
            results.records.append({"run": run, "value": value, "method": name} | scores)
    return results


def _share(results) -> str:
    """The throughput at the first SNR, and the SNR for 70% if that is higher."""
    name, snr = results.methods[0], results.values[0]
    later = f"; 70% at {results.reaching(name):.1f} dB" if len(results.values) > 1 else ""
    return f"{results.throughput(name, snr)[0]:.0%}{later}"


def requirements(blocks=200, rows=ROWS) -> None:
    """The share of the peak throughput 2 dB under the SNRs of TS 38.104: 200 blocks a row, or 50 on the widest."""
    header("G-FR1-", "Layers × antennas", "SNR", "torchgevd", "Perfect knowledge")
    for name, antennas in rows:
        link = CustomLink.standard(name, antennas)
        snr, count = link.required_snr_db - MARGIN, blocks if link.resource_blocks < 273 else blocks // 4
        shares = (_share(throughputs(link, receiver, snr, count)) for receiver in ("torchgevd", "perfect+idd"))
        row(name, f"{link.layers}×{antennas}", f"{snr:.1f} dB", *shares)


def mdx(drops=15, indices=tuple(PUBLISHED)) -> None:
    """The Eb/N0 for 10% block errors on MDX's link: 60 transport blocks a point."""
    header("MCS", "torchgevd", "Published: MDX", "Published: perfect knowledge and K-best")
    for mcs in indices:
        start, *published = PUBLISHED[mcs]
        results = curve(MDXLink(mcs=mcs), "torchgevd", drops, start, STEP)
        row(mcs, f"{results.crossing('torchgevd'):.1f} dB", *(f"{x:.2f} dB" for x in published))


def handsets(folder: Path | None) -> None:
    """The blocks of aerial_pusch.npz, in the folder --recordings, that have their recorded SHA-256."""
    if folder is None:
        return print("Skipped: it needs --recordings FOLDER.")
    recording = np.load(path := folder / "aerial_pusch.npz")
    digests = recording["sha256"].tolist()
    columns = {name: x for name, x in recording.items() if x.shape == (len(digests),) and name != "sha256"}
    header("Radio", "Blocks that pass the CRC", "With the recorded SHA-256")
    with tempfile.TemporaryDirectory() as scratch:
        with open(table := Path(scratch) / "grants.csv", "w", newline="") as file:
            csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
        for radio, field in (("Near", "received"), ("Far", "received_far")):
            tg.decode_file(path, out := Path(scratch) / f"{field}.npz", table, spacing=30e3, fields={"received": field})
            found = tg.io.read_decoded(out)
            right = sum(hashlib.sha256(x).hexdigest() == y for x, y in zip(found["blocks"], digests, strict=True))
            row(radio, *(f"{count} of {len(digests)}" for count in (found["crc"].sum(), right)))
