"""The example scripts. Those on networks and links are tested with their subjects."""

import pytest

import torchgevd as tg
from scripts.benchmarks import interfaces
from tests.support import FILES, awkward, draw, events, script
from torchgevd.io import write_blocks


def test_the_evaluation_script(tmp_path):
    assert "Known statistics" in script("scripts/evaluate.py", "--runs", 1, "--logs", tmp_path)


@pytest.mark.slow
def test_the_tracking_script_logs_a_recovery(tmp_path):
    script("scripts/track.py", "--logs", tmp_path)
    runs = (events(next(tmp_path.glob(f"*/{name}"))) for name in ("default", "forgetting 1.0"))
    default, sums = ({x.step: x.value for x in run.Scalars("tracking/nmse_of_the_moving_user")} for run in runs)
    assert default[2250] < 1.5 * default[1950] and sums[2250] > 5 * sums[1950]


@pytest.mark.slow
def test_tuned_powers_beat_equal_powers_and_inversion():
    lines = script("scripts/tune_powers.py", "--objective", "worst", "--steps", 25).splitlines()[1:]
    (equal, *_), (inversion, *_), (tuned, *powers) = ([float(x) for x in line[20:].split()] for line in lines)
    assert tuned > max(equal, inversion) and sum(powers) == pytest.approx(6, abs=0.01)


@pytest.mark.slow
def test_the_training_script_trains_resumes_and_tunes_on_a_recording(tmp_path):
    train, first = (
        ["scripts/train.py", "--episodes", 8, "--workers", 0, "--logs", tmp_path],
        tmp_path / "train/version_0",
    )
    script(*train, "--epochs", 1)
    script(*train, "--epochs", 2, "--resume", first / "checkpoints" / "last.ckpt")
    write_blocks(tmp_path / "x.h5", draw(awkward(), 400).blocks)
    script(*train, "--epochs", 1, "--recording", tmp_path / "x.h5", "--blocks", 12)
    assert [x.step for x in events(tmp_path / "train/version_1").Scalars("validation/loss")] == [3]
    blocks = tg.io.read_blocks(FILES / "recording.npz")
    fits = [
        tg.LearnedCovariance.load(path)(blocks).channel.sum().item() for path in tmp_path.glob("train/*/learned.pt")
    ]
    assert len(set(fits)) == 3


def test_the_training_script_writes_weights_that_have_been_trained(tmp_path):
    script("scripts/train.py", "--episodes", 2, "--epochs", 1, "--workers", 0, "--logs", tmp_path)
    blocks, trained = draw(awkward(), 24).blocks, tg.LearnedCovariance.load(tmp_path / "train/version_0/learned.pt")
    assert (trained(blocks).channel - tg.GEVDCovariance()(blocks).channel).abs().max() > 1e-6


def test_the_timing_benchmark_has_a_row_for_every_public_module_and_function():
    assert interfaces.without_a_row() == []
