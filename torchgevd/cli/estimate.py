"""Estimate the channels in a file of recorded signals.

OUT gets channel (T, K, N), covariance (K, N, N), background (N, N), and each user's received_power, rank and
predicted_nmse. For a wideband grid it gets channel and error_variance (T, K, N, S, F), interference (T, G, N, N),
and the report's values. For a radio's samples it also gets the demodulated grid. Users and antennas are numbered
from 0 in the report.

  torchgevd estimate rec.sigmf-meta --spacing 30e3 --resource-blocks 51 --dmrs ports=0,1 n_id=500 --out out.h5
  torchgevd estimate csi.npz --axes TNF --spacing 312.5e3 --out clean.npz  # Denoise measured responses.
"""

from argparse import ArgumentParser, Namespace

from ..io.containers import Container
from ..pipelines.blocks import estimate_blocks
from ..pipelines.destination import Destination
from ..pipelines.settings import BlockSettings
from . import radio, reading, responses, specs, wideband


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = f"{specs.HELP}\n{wideband.HELP}"
    reading.add_arguments(parser)
    parser.add_argument("--out", required=True, help="a .npz, .mat, .h5 or .pt file")
    parser.add_argument("--force", action="store_true", help="replace OUT even if this input did not make it")
    parser.add_argument("--estimator", help="see below; default: auto, or gevd, which streams, past 512 MiB")
    parser.add_argument("--array", help=f"{specs.ARRAY_HELP}; with it, far fewer blocks suffice")
    parser.add_argument(
        "--mat-version", choices=("5", "7.3"), help="of a .mat output; default: that of the input, or 5"
    )
    parser.add_argument("--dc-left-out", action="store_true", help="measured responses have no middle tone")
    wideband.add_arguments(parser)


def run(args: Namespace) -> None:
    destination = Destination(args.out, args.mat_version, args.force, progress=True)
    if radio.is_samples(args):
        return wideband.estimate(args, [args.file, *args.more], reading.sample_settings(args), destination)
    with Container(args.file) as file:  # All who read the open file share one loading.
        if responses.holds_responses(args, file):
            return responses.estimate(args, file, destination)
        radio.refuse(args, ["dc_left_out"], "no file of measured responses")
        settings = reading.array_settings(args, file)
        if isinstance(settings, BlockSettings):
            _narrowband(args, file, settings, destination)
        else:
            wideband.estimate(args, file, settings, destination)


def _narrowband(args: Namespace, file: Container, settings: BlockSettings, destination: Destination) -> None:
    radio.refuse(args, (*wideband.FLAGS, "first_slot"), "a narrowband recording")
    array = None if args.array is None else specs.parse_array(args.array)
    spec = args.estimator or (None if array is None else "auto-array")
    estimator = specs.estimator_maker()(spec, array) if spec else None
    diagnosis = estimate_blocks(file, settings, destination, estimator)
    print(f"Used {diagnosis.method}\n{diagnosis}\nWrote {args.out}")
