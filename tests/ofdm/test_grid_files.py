"""Grids in files, in the commands and in Lightning."""

import numpy as np
import pytest
import pytorch_lightning as pl
import scipy.io
import scipy.special
import torch

import torchgevd as tg
from tests.support import assert_close, events, seed
from torchgevd import ofdm
from torchgevd.lightning import Evaluation, EvaluationData, Results

SCENARIO = tg.WidebandScenario(antennas=6, users=2, resource_blocks=3, snr_db=10.0)
GRID, CHANNEL = SCENARIO.sample(3, seed(0))


@pytest.mark.parametrize("ending, version", [("npz", None), ("mat", None), ("mat", "7.3"), ("h5", None), ("pt", None)])
def test_estimate_gives_what_the_module_gives(run, ending, version):
    tg.io.write_grid(f"slots.{ending}", GRID, version)
    assert "T=3, N=6, K=2" in run(f"inspect slots.{ending}")
    assert "predicted NMSE" in run(f"estimate slots.{ending} --array 6 --out out.{ending}")
    stored = tg.io.read_estimates(f"out.{ending}")
    expected = ofdm.ChannelEstimator(SCENARIO.array, neighbors=tg.nr.NeighborSearch()).posterior(GRID)
    for name, value in vars(expected).items():
        assert_close(stored[name], value, 1e-2)
    assert stored["predicted_nmse"].tolist() == pytest.approx(ofdm.nmse(expected, CHANNEL).tolist(), rel=1)


@pytest.mark.parametrize("slots, users", [(3, 2), (1, 2), (3, 1), (1, 1)])
def test_matlabs_order_of_axes_and_its_dropped_ones(run, slots, users):
    received, pilots = (x[:slots].numpy().T for x in (GRID.received, GRID.pilots[:, :users]))

    def trimmed(x):
        return trimmed(x[..., 0]) if x.shape[-1] == 1 else x

    scipy.io.savemat("rec.mat", {"rec": {"rxGrid": trimmed(received), "refGrid": trimmed(pilots)}})
    how = "rec.mat --field received=rxGrid --field pilots=refGrid"
    assert "--spacing 30e3" in run(f"estimate {how} --axes FSNT --out out.npz", 2)
    assert "--axes FSNT" in run(f"estimate {how} --spacing 30e3 --out out.npz", 2)
    run(f"estimate {how} --axes FSNT --spacing 30e3 --estimator ls --out out.npz")
    assert_close(tg.io.read_estimates("out.npz")["channel"], ofdm.LeastSquaresFilter()(GRID)[:slots, :users], 1e-5)


def test_shared_pilots_a_batch_and_pairs_of_real_numbers(tmp_path):
    received = torch.view_as_real(torch.stack([GRID.received, 2 * GRID.received]))
    np.savez(tmp_path / "x.npz", received=received, pilots=GRID.pilots[0], reserved=GRID.reserved[0], spacing=15e3)
    grid = tg.io.read_grid(tmp_path / "x.npz")
    assert grid.batch_shape == (2,) and grid.spacing == 15e3 and torch.equal(grid.reserved[1], GRID.reserved)
    assert torch.equal(grid.received[0], GRID.received) and torch.equal(grid.pilots[1, 2], GRID.pilots[0])


def test_mistakes_in_the_commands_are_named(run):
    tg.io.write_grid("slots.npz", GRID)
    for line, words in (
        ("estimate slots.npz --out slots.npz", "which is the input"),
        ("estimate slots.npz --out x.npz --estimator gevd", "for a wideband grid"),
        ("estimate slots.npz --out x.npz --estimator angular", "--array"),
        ("estimate slots.npz --out x.npz --axes NPT", "TNSF"),
        ("evaluate --doppler 100", "needs --wideband"),
        ("evaluate --wideband --pilots 4", "no meaning with --wideband"),
        ("evaluate --wideband --users 13", "ports for 12"),
        ("evaluate --wideband --estimators gevd", "for a wideband grid"),
    ):
        assert words in run(line, 2)


def test_evaluate_draws_curves_over_slots(run, tmp_path):
    run("evaluate --wideband --antennas 8 --resource-blocks 4 --sweep slots=1,8 --runs 1 --test-blocks 2 --out out")
    results = Results.load("out/nmse_vs_slots.json")
    plain, blind, angular = (results.curve(method)[0] for method in ("ls", "likelihood", "angular"))
    assert plain[0] == plain[1] > blind[0] > blind[1] > angular[1] and (tmp_path / "out/nmse_vs_slots.png").exists()
    assert [x.step for x in events("out/nmse_vs_slots/angular").Scalars("all_methods/nmse_vs_slots")] == [1, 8]


def test_lightning_takes_the_scenario():
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    model, data = Evaluation({"array": ofdm.ChannelEstimator}), EvaluationData(SCENARIO, {"snr_db": [-5, 10]}, runs=1)
    trainer.test(model, data, verbose=False)
    low, high = model.results.curve("array")[0]
    assert data.blocks == data.test_blocks == 4 and 1 > low > high
    with pytest.raises(ValueError, match=r"needs ofdm\.ChannelEstimator"):
        trainer.test(Evaluation({"narrow": tg.ChannelEstimator()}), data, verbose=False)


def test_continuous_channels_go_on_from_slot_to_slot_and_from_call_to_call():
    scenario = SCENARIO.replace(continuous=True, doppler=0.0, frequency_offset=200.0, slot_interval=5)
    grid, channel = scenario.sample(4, seed(0), start=2)
    assert grid.time.tolist() == pytest.approx([5e-3, 7.5e-3, 10e-3, 12.5e-3])
    assert torch.equal(grid.pilots, tg.nr.dmrs([0, 1], 3, [10, 15, 0, 5]))
    # Five slots turn the channel as far as 70 symbols do.
    by_symbol = (channel[0, :, 0, 13, 0] / channel[0, :, 0, 0, 0]).angle() / 13
    turn = torch.exp(70j * by_symbol)[:, None, None, None]
    torch.testing.assert_close(channel[1:], channel[:-1] * turn, atol=1e-3, rtol=0)
    torch.testing.assert_close(scenario.sample(1, seed(1), start=5).channel[0], channel[3])
    assert GRID.time is None


def test_continuous_channels_fade_as_bessels_function_says():
    scenario = tg.WidebandScenario(2, users=12, cells=1, resource_blocks=1, clusters=30, continuous=True, doppler=100.0)
    channel = scenario.sample(60, seed(0)).channel[:, :, :, 0, 0]
    for lag in (2, 5, 8):
        correlation = (channel[lag:] * channel[:-lag].conj()).mean().real / channel.abs().square().mean()
        assert float(correlation) == pytest.approx(scipy.special.j0(2 * np.pi * 100 * 0.5e-3 * lag), abs=0.1)


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_file_keeps_the_time_and_another_meaning_of_that_name_is_left_alone(tmp_path, ending):
    grid = SCENARIO.replace(continuous=True).sample(3, seed(0)).grid
    tg.io.write_grid(tmp_path / f"x.{ending}", grid)
    assert torch.equal(tg.io.read_grid(tmp_path / f"x.{ending}").time, grid.time)
    np.savez(tmp_path / "y.npz", received=GRID.received, pilots=GRID.pilots, spacing=30e3, time=np.arange(42.0))
    assert tg.io.read_grid(tmp_path / "y.npz").time is None


@pytest.mark.slow
def test_evaluate_takes_the_estimators_options(run):
    line = "evaluate --wideband --antennas 8 --resource-blocks 8 --snr-db 10 --slots 2 --test-blocks 2 --runs 1 --fast"
    errors = []
    for name, flags in (("alone", "--no-neighbors"), ("found", "")):
        run(f"{line} --continuous true --estimators angular {flags} --out {name}")
        errors.append(Results.load(f"{name}/nmse_vs_slots.json").curve("angular")[0][0])
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "pt"])
@pytest.mark.parametrize("slots", [1, 3])
def test_the_neighbours_and_the_noise_are_stored_and_used(tmp_path, ending, slots):
    plain = tg.WidebandScenario(4, users=2, resource_blocks=2, snr_db=20.0).sample(slots, seed(0)).grid
    others, noise = tg.nr.dmrs(0, 2, range(slots), n_id=77), torch.arange(1.0, slots + 1) / 8
    grid = tg.ofdm.Grid(plain.received, plain.pilots, 30e3, plain.reserved, noise=noise, neighbors=others)
    tg.io.write_grid(path := tmp_path / f"grid.{ending}", grid)
    read = tg.io.read_grid(path)
    assert torch.equal(read.neighbors, grid.neighbors) and torch.equal(read.noise, grid.noise)
    tg.estimate_grid_file(path, tmp_path / "out.npz", neighbors=slots > 1)
    torch.testing.assert_close(torch.tensor(np.load(tmp_path / "out.npz")["channel"]), tg.ofdm.ChannelEstimator()(grid))


@pytest.mark.parametrize("shape", [(3, 3), (3, 1), (3,), ()])
@pytest.mark.parametrize("axes", ["BTNSF", "FSNTB"])
def test_the_noise_of_as_many_stations_as_slots_keeps_its_axes(tmp_path, shape, axes):
    noise = torch.rand(shape, generator=seed(0))
    arrays = {name: getattr(GRID, name).expand(3, -1, -1, -1, -1).numpy() for name in ("received", "pilots")}
    arrays = {name: x.T if axes[0] == "F" else x for name, x in (arrays | {"noise_floor": noise.numpy()}).items()}
    np.savez(tmp_path / "grid.npz", spacing=30e3, **arrays)
    assert_close(tg.io.read_grid(tmp_path / "grid.npz", axes=axes).noise, noise.expand(3, 3))
