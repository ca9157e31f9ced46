"""Decode the 5G NR uplink (PUSCH) in a radio's samples or in a grid, given its grants.

OUT gets the transport blocks, and for each grant what is printed: its CRC, SINR, EVM, delay and frequency offset.
Retransmissions are combined. No payload is printed.

  torchgevd decode rec.sigmf-meta --spacing 30e3 --resource-blocks 51 --grants grants.csv --out blocks.h5
  torchgevd decode slots.mat --grant rnti=0x4601 allocation=0-23 mcs=9 n_id=500 --out blocks.mat --plot
"""

import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import nr
from ..io.containers import Container
from ..io.decoded import Decoded
from ..io.grants import FAPI_COLUMNS, NAMES, SCHEDULING, Row, read_grants, row_of
from ..pipelines.decoding import decode_slots
from ..pipelines.destination import Destination
from ..signals.numerology import SYMBOLS, symbol_time
from . import radio, reading, specs, wideband

SETTINGS = (
    f"A grant needs rnti, allocation and mcs. Its settings are those of nr.Grant: "
    f"{', '.join(name for name in NAMES if name not in SCHEDULING)}. Lists are as in 0,1 or 4-11, both ends included.",
    "Its slot is named by index, the place in the file from 0, or by frame and slot, the number within the frame. "
    "With slot alone it holds in every frame, and with none of the three in every slot.",
    "It is a retransmission in its harq_process if new_data is 0, if ndi has not toggled, or else if rv is not 0.",
    f"FAPI's names are taken too, with FAPI's units and codes: {', '.join(FAPI_COLUMNS)}.",
)
# Each column of the report has a title and a width.
COLUMNS = {"index": 5, "frame": 5, "slot": 4, "RNTI": 5, "MCS": 3, "rv": 2, "bits": 7, "sent": 4, "CRC": 6}
LAYER_COLUMNS = {"SINR (dB)": 9, "EVM (%)": 7, "delay (ns)": 10, "offset (Hz)": 11}
PANELS = 16  # The picture shows this many grants.


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "\n\n".join(textwrap.fill(text, 110) for text in SETTINGS)
    reading.add_arguments(parser, "a grid with received and spacing, or a radio's samples, as estimate takes them")
    group = parser.add_argument_group("grants, which also give the pilots; see below")
    group.add_argument("--grants", metavar="TABLE", help="a CSV or JSON file with a row for each grant of each slot")
    group.add_argument("--grant", nargs="+", action="append", metavar="NAME=VALUE", help="one row; may be repeated")
    group.add_argument(
        "--first-frame", type=int, metavar="N", help="that of the first slot; default: the file's, or the table's first"
    )
    parser.add_argument("--out", required=True, help="a .npz, .mat, .h5 or .pt file")
    parser.add_argument("--force", action="store_true", help="replace OUT even if this input did not make it")
    parser.add_argument("--array", help=f"{specs.ARRAY_HELP}; with it, weaker signals are decoded")
    parser.add_argument("--fast", action="store_true", help=wideband.OPTIONS["fast"])
    parser.add_argument(
        "--mat-version", choices=("5", "7.3"), help="of a .mat output; default: that of the input, or 5"
    )
    parser.add_argument(
        "--plot",
        nargs="?",
        const=True,
        metavar="FILE",
        help=f"draw the constellations of the first {PANELS} grants; default: OUT with the ending .png",
    )


def run(args: Namespace) -> None:
    rows, plot = _rows(args), wideband.plot_path(args)
    if args.grants is not None and Path(args.out).exists() and Path(args.out).samefile(args.grants):
        raise ValueError(f"out is {args.out}, which is the table of grants; it needs to be another file.")
    destination = Destination(args.out, args.mat_version, args.force, kind="decoded")
    if plot is not None:
        from . import constellation_plots, slot_plots  # Only this flag needs matplotlib.

        destination = replace(destination, also=partial(slot_plots.check_path, plot, args.force))
    receiver = nr.PUSCHReceiver(None if args.array is None else specs.parse_array(args.array), fast=args.fast)
    shown: list[tuple[Decoded, nr.Grant, Tensor]] = []

    def show(result: Decoded, grant: nr.Grant, symbols: Tensor) -> None:
        if not shown:
            print(_line([*COLUMNS, *LAYER_COLUMNS]))
        if len(shown) < PANELS:
            shown.append((result, grant, symbols))
        print(*_lines(result), sep="\n", flush=True)

    how: Any = rows, destination, receiver, args.first_frame, show, print
    if radio.is_samples(args):
        report, spacing = decode_slots([args.file, *args.more], reading.sample_settings(args), *how)
    else:
        with Container(args.file) as file:
            report, spacing = decode_slots(file, reading.grid_settings(args), *how)
    print(f"{_summary(report, spacing)}\nWrote {args.out}")
    if plot is not None:
        slot_plots.save(constellation_plots.constellation_figure(shown), plot, args.force, destination.source)
        print(f"Wrote {plot}")


def _rows(args: Namespace) -> list[Row]:
    if args.grants is None and not args.grant:
        raise ValueError("decode needs the grants: --grants TABLE, or --grant rnti=1 allocation=0-23 mcs=9 n_id=1.")
    rows, unused = ([], []) if args.grants is None else read_grants(args.grants)
    if args.grants is not None:
        print(f"{args.grants}: {len(rows)} grants" + (f"; not used: {', '.join(map(repr, unused))}" if unused else ""))
    flags = enumerate(args.grant or (), 1)
    return rows + [row_of(f"--grant number {n}", radio.named_words("grant", words)) for n, words in flags]


def _line(cells: list[Any]) -> str:
    widths = (COLUMNS | LAYER_COLUMNS).values()
    return "  ".join(str(cell).rjust(width) for cell, width in zip(cells, widths, strict=True))


def _lines(x: Decoded) -> list[str]:
    """A line for each layer, the first with all that they share."""
    crc = "passed" if x.delivered else "again" if x.crc else "FAILED"
    shared = [x.index, "-" if x.frame < 0 else x.frame, x.slot, x.rnti, x.mcs, x.rv, x.size, x.transmissions, crc]
    lines: list[str] = []
    for sinr, evm, delay, offset in zip(x.sinr_db, x.evm, x.delay, x.offset, strict=True):
        cells = [""] * len(shared) if lines else shared
        lines.append(_line([*cells, f"{sinr:z.1f}", f"{100 * evm:.1f}", f"{1e9 * delay:z.0f}", f"{offset:z.0f}"]))
    lines[0] += "" if x.trusted else "  (lost samples, or no pilots)"
    return lines


def _summary(report: dict[str, np.ndarray], spacing: float) -> str:
    """The counts, and the throughput over the slots that have grants."""
    bits, slots = int(report["size"][report["delivered"]].sum()), len(np.unique(report["index"]))
    rate, share = bits / (slots * SYMBOLS * symbol_time(spacing)), bits / report["size"].sum()
    text = (
        f"Passed the CRC: {report['crc'].sum()} of {len(report['crc'])} grants\n"
        f"Throughput: {rate / 1e6:.4g} Mbit/s over the slots with grants ({slots}), {share:.1%} of what was granted"
    )
    if not report["crc"].any():
        text += (
            "\nIf the SINR is low, check the slots' numbers, n_id, the DMRS, and that a grid's subcarriers rise. If it "
            "is high, check rnti, data_id, the MCS and its table, and the symbols."
        )
    return text
