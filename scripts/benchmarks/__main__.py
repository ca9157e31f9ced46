"""Speed, memory and accuracy. Every time is compared with another from the same run."""

import argparse
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from . import (
    accuracy,
    calibration,
    cell_edge,
    constants,
    denoising,
    drift,
    gpu,
    interfaces,
    lasting,
    links,
    memory,
    pilots,
    prediction,
    radio,
    random_links,
    speed,
    standard,
    symbols,
    wideband,
)

PARTS = {
    "paper": speed.paper,
    "stations": speed.stations,
    "gradients": speed.gradients,
    "joint": speed.joint,
    "data-aided": speed.data_aided,
    "networks": speed.networks,
    "memory": memory.peaks,
    "large-memory": memory.large_peaks,
    "file": memory.large_file,
    "figure": speed.figure,
    "interfaces": interfaces.everything,
    "gpu": gpu.speed,
    "accuracy": accuracy.against_blocks,
    "jammer": accuracy.jammer,
    "grid": accuracy.grid,
    "learned": accuracy.learned,
    "3gpp": accuracy.three_gpp,
    "cell-edge": cell_edge.rates,
    "3gpp-lasting": lasting.three_gpp,
    "defaults": lasting.defaults,
    "lasting-random": lasting.at_random,
    "symbols": symbols.accuracy,
    "symbols-3gpp": symbols.three_gpp,
    "symbols-harm": symbols.harm,
    "symbols-constants": symbols.constants,
    "symbols-calibration": calibration.data_aided,
    "steps": accuracy.steps,
    "calibration": calibration.stated_over_true_errors,
    "constants": constants.without_each,
    "constants-users": constants.for_single_users,
    "links": links.figure,
    "links-hard": links.hard_cases,
    "links-random": random_links.against_sionna,
    "links-speed": links.speed,
    "standard": standard.requirements,
    "mdx": standard.mdx,
    "handsets": standard.handsets,
    "wideband": wideband.accuracy,
    "wideband-limits": wideband.limits,
    "wideband-patterns": wideband.on_patterns,
    "wideband-random": wideband.at_random,
    "wideband-speed": wideband.speed,
    "drift": drift.accuracy,
    "pilots": pilots.learnt,
    "denoising": denoising.recordings,
    "prediction": prediction.accuracy,
    "identities": prediction.identities,
    "neighbors": radio.neighbors,
    "false-alarms": radio.false_alarms,
    "radio-speed": radio.speed,
    "radio-file": radio.long_recording,
    "radio-in-step": radio.in_step,
    "radio-random": radio.at_random,
    "recordings": radio.recordings,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: the first nine")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="for torch and NumPy alike")
    parser.add_argument("--recordings", type=Path, metavar="FOLDER", help="for the parts recordings and handsets")
    parser.add_argument("--rows", default="", metavar="REGEX", help="for the part interfaces, such as 'ofdm.*large'")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    arguments = {"recordings": [args.recordings], "handsets": [args.recordings], "interfaces": [args.rows]}
    arguments["denoising"] = [args.recordings]
    torch.set_num_threads(args.threads)
    print(f"torch {torch.__version__}, {args.threads} threads")
    with threadpool_limits(args.threads, "blas"), torch.no_grad():
        for name in args.parts or list(PARTS)[:9]:
            print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
            PARTS[name](*arguments.get(name, []))


main()
