import math

import pytest
import torch
from torch.utils.data import DataLoader

import torchgevd as tg
from tests.support import DOUBLE, assert_close, awkward, definite, draw, error_of, paper, seed
from torchgevd.simulation import geometry, scattering

FILTERS = {"mmse": tg.MMSEFilter(), "improved": tg.ImprovedMMSEFilter(), "ls": tg.LeastSquaresFilter()}
CHANGES = [
    {},
    {"schedule": "fixed"},
    {"schedule": "orthogonal"},
    {"activity": [0.5, 1.0, 0.3]},
    {"rician_factor": 3.0, "constellation": "16qam"},
    {"users": 13, "power": 1.0, "placement": "ring", "constellation": "gaussian"},
    {"array": tg.PlanarArray(1, 3, 2), "clusters": 2, "shadowing_db": 3.0, "interference_power": [2.0, 1.0, 0.5]},
]


@pytest.mark.parametrize("changes", [pytest.param(x, marks=[pytest.mark.slow] * ("users" in x)) for x in CHANGES])
def test_simulated_nmse_matches_the_closed_form(changes):
    scenario = awkward(**{"placement": "ring", "data_samples": 0} | changes)
    sample = draw(scenario, 40_000)
    for name, filter in FILTERS.items():
        assert error_of(scenario.covariances, sample, filter).tolist() == pytest.approx(
            scenario.nmse(name).tolist(), rel=0.06
        )


@pytest.mark.parametrize("changes", CHANGES)
def test_samples_have_the_true_covariances(changes):
    scenario = awkward(**changes)
    known, blocks = scenario.covariances, draw(scenario, 10_000).blocks
    expected = known.background + ((scenario.uplink.activity * scenario.power)[:, None, None] * known.channel).sum(0)
    assert_close((blocks.data @ blocks.data.mH).mean(0) / 12, expected, 0.04)


def test_the_closed_forms_of_the_papers_scenario():
    errors = [paper().replace(pilots=pilots).nmse().mean().item() for pilots in (2, 10, 20)]
    assert errors == pytest.approx([0.4708, 0.1594, 0.0886], abs=1e-4)


@pytest.mark.parametrize(("name", "points"), [("qpsk", 4), ("16-QAM", 16), ("gaussian", 20_000)])
def test_constellations(name, points):
    sample = draw(tg.Scenario(torch.ones(1, 1, 1), noise=0.0, constellation=name, data_samples=20_000), 1)
    symbols = (sample.blocks.data / sample.channel).flatten()
    assert len(torch.view_as_real(symbols).round(decimals=5).unique(dim=0)) == points
    assert symbols.abs().square().mean().item() == pytest.approx(1, abs=0.03) and symbols.mean().abs() < 0.03


@pytest.mark.parametrize("profile", ["uniform", "gaussian", "laplacian"])
@pytest.mark.parametrize("spread", [2.0, 20.0])
def test_one_ring_matches_a_brute_force_integral(profile, spread):
    array, width = tg.LinearArray(48), math.radians(spread)
    x = (torch.arange(40_000).double() + 0.5) / 20_000 - 1
    offset = x * (width if profile == "uniform" else math.pi)
    density = {
        "uniform": 0 * x,
        "gaussian": -((offset / width) ** 2) / 2,
        "laplacian": -(2**0.5) * offset.abs() / width,
    }
    rays = array.response(0.4 + offset) * density[profile].softmax(0).sqrt()[:, None]
    centre = torch.tensor([0.4], dtype=torch.float64)
    assert_close(scattering.one_ring(array, centre, 0 * centre, width, 0, profile)[0], rays.T @ rays.conj(), 1e-5)


def test_a_panel_counts_rows_first():
    azimuth, elevation = torch.tensor(0.3).double(), torch.tensor(0.2).double()
    phase = tg.PlanarArray(2, 3).response(azimuth, elevation).angle()
    assert [phase[1].item(), phase[2].item()] == pytest.approx(
        [math.pi * math.sin(0.2), math.pi * math.sin(0.3) * math.cos(0.2)]
    )


def test_drops_fill_the_hexagon():
    position = geometry.drop((20_000,), seed(0))
    neighbours = geometry.stations(7, position.device)[1:]
    assert (position.abs()[:, None] <= (position[:, None] - neighbours).abs()).all()
    assert position.abs().min() >= 35 and position.abs().max() > 147 and position.mean().abs() < 2


def test_a_ring_turns_about_its_station():
    first, turned = (tg.Scenario.paper(antennas=4, users=4, cells=1, ring_rotation=x).covariances for x in (0.0, 90.0))
    assert_close(turned.channel, first.channel.roll(-1, 0))


def test_a_jammer_has_its_power_at_each_antenna():
    noise = tg.Scenario.paper(antennas=4, cells=1, jammer_db=20.0).covariances.background
    assert torch.linalg.eigvalsh(noise).tolist() == pytest.approx([1, 1, 1, 401])


def test_a_seed_gives_the_same_signals_in_both_precisions():
    single, double = (awkward().sample(20, seed(3), dtype=dtype) for dtype in (torch.complex64, DOUBLE))
    assert single.blocks.data.dtype == torch.complex64
    assert_close(single.blocks.data, double.blocks.data, 1e-5)


def test_gradients_pass_through_the_simulator():
    def loss(channel, interference, noise, power):
        scenario = tg.Scenario(channel, interference, noise=noise, power=power, pilots=3, data_samples=4)
        sample = draw(scenario, 20)
        return tg.nmse(tg.ChannelEstimator(tg.GEVDCovariance(2))(sample.blocks), sample.channel)

    # The noise is white, so all its eigenvalues are tied.
    inputs = [
        *(definite(2, n=4, generator=seed(i)) for i in (1, 2)),
        torch.eye(4, dtype=DOUBLE),
        torch.ones(2).double(),
    ]
    assert torch.autograd.gradcheck(loss, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_the_dataset_gives_the_same_items_for_any_number_of_workers():
    dataset = tg.ScenarioDataset(awkward(), blocks=3, length=6, seed=1)
    alone, shared = (list(DataLoader(dataset, 2, num_workers=workers)) for workers in (0, 2))
    for first, second in zip(alone, shared, strict=True):
        assert first.blocks.data.shape == (2, 3, 6, 12) and torch.equal(first.blocks.data, second.blocks.data)
    others = dataset[1], tg.ScenarioDataset(awkward(), 3, 6, seed=1 + 2**32)[0]
    assert not any(torch.equal(dataset[0].channel, other.channel) for other in others)


def test_replay_sends_through_the_recorded_channels():
    channels = 1e-7 * draw(awkward(placement="ring"), 4000).channel
    sample = tg.Replay(channels, [2], snr_db=0.0, pilots=4, data_samples=0).sample(3000, seed(0), start=1000)
    assert torch.equal(sample.channel[:, 0], channels[1000:, 2]) and torch.equal(
        sample.interference, channels[1000:, :2]
    )
    gain = channels.abs().square().mean((0, 2))
    expected = gain.sum() / gain[2] / 4  # the noise equals the user's own gain
    assert error_of(None, sample, tg.LeastSquaresFilter()).item() == pytest.approx(expected.item(), rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilots": 1}, "pilots is 1"),
        ({"power": 0.0}, "power is 0;"),
        ({"spread": -1.0}, "spread is -1"),
        ({"spread": "wide"}, "spread is 'wide'"),
        ({"antenas": 8}, "antenas is not a setting.*antennas"),
        ({"array": tg.LinearArray(3)}, "antennas is 4"),
        ({"constellation": "8psk"}, "constellation is '8psk'.*qpsk"),
        ({"noise": -torch.eye(4)}, "noise has a negative eigenvalue"),
        ({"activity": 2}, "activity is 2"),
        ({"noise": 2.0, "jammer_db": 3.0}, "come alone"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        tg.Scenario.paper(antennas=4, **settings)


def test_the_grid_of_cells_can_be_stretched_and_turned():
    settings = {"antennas": 2, "users": 4, "spread": 0.0, "station_distance": 300.0, "grid_rotation": -30.0}
    cells = tg.simulation.HexagonalCells(**settings, ring_rotation=-45.0).draw(seed(0))
    stations, ring = (torch.exp(2j * math.pi * torch.arange(n).double() / n) for n in (6, 4))
    position = (300 * stations[:, None] + 120 * ring).flatten()
    expected = 10**7.87 * position.abs() ** -3.76 * torch.exp(1j * math.pi * position.angle().sin())
    assert_close(cells["interference"][:, 1, 0], expected)
    # Users who are dropped at random fill the larger cells, and each stays nearest to its own station.
    cells = tg.simulation.HexagonalCells(**settings | {"users": 500}, placement="random").draw(seed(0))
    own, others = ((cells[name][:, 0, 0].real / 10**7.87) ** (-1 / 3.76) for name in ("channel", "interference"))
    assert own.min() >= 35 and 160 < own.max() < 300 / math.sqrt(3) and 150 < others.min() < 160
    for placement, distance in (("ring", 120.0), ("random", 50.0)):
        with pytest.raises(ValueError, match="so that the users fit in their cells"):
            tg.Scenario.paper(placement=placement, station_distance=distance)


def test_an_orthogonal_schedule_is_dealt_anew_with_a_pilot_to_spare():
    scenario = tg.Scenario.paper(antennas=2, cells=2, schedule="orthogonal", data_samples=0)
    index = draw(scenario, 2000).blocks.pilot_index
    assert scenario.pilots == 11 and (index.sort(-1).values.diff() > 0).all()
    assert torch.nn.functional.one_hot(index).sum(0).min() > 120
    with pytest.raises(ValueError, match="pilots is 9; an orthogonal schedule needs one for each of a cell's 10"):
        scenario.replace(pilots=9)


@pytest.mark.parametrize("tracked", [5, 12])  # The sets that share a pilot are listed for 5, and drawn for 12.
def test_the_closed_form_knows_that_a_cells_users_never_collide(tracked):
    network = tg.Deployment.cellular(cells=4, users=3, antennas=4, schedule="orthogonal", tracked=tracked)
    scenario = network.scenario(0).replace(data_samples=0)
    errors = error_of(scenario.covariances, draw(scenario, 10_000), FILTERS["improved"])
    assert errors.tolist() == pytest.approx(scenario.nmse("improved").tolist(), rel=0.1)
