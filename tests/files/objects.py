"""A small object of each public class that holds state, for `torch.save` to store whole.

objects_v2.pt and sionna_v2.pt hold these as the second release saved them, with what they then gave.
"""

import torch

import torchgevd as tg


def seed(number):
    return torch.Generator().manual_seed(number)


def narrowband():
    array = tg.LinearArray(4)
    scenario = tg.Scenario.paper(array=array, users=2, cells=2, pilots=3, data_samples=8, gain_db=10.0)
    sample = scenario.sample(24, seed(0))
    blocks, online = sample.blocks, tg.OnlineEstimator(filter=tg.TrackingFilter(4), forgetting=0.9)
    online.update(blocks)
    fit, statistics = tg.AutoCovariance(array)(blocks), tg.Statistics.from_blocks(blocks)
    covariances = [tg.SubtractionCovariance("auto"), tg.GEVDCovariance(2), tg.LearnedCovariance(4)]
    covariances += [tg.LikelihoodCovariance(), tg.AngularCovariance(array), tg.AutoCovariance(array)]
    filters = [tg.LeastSquaresFilter(), tg.MMSEFilter(), tg.DataAidedFilter(), tg.TrackingFilter()]
    estimators = [tg.ChannelEstimator(covariance) for covariance in [*covariances, tg.DataAidedCovariance()]]
    estimators += [tg.ChannelEstimator(filter=filter) for filter in filters]
    return {
        "arrays": [array, tg.PlanarArray(1, 2, 2), array.through(torch.eye(4)[:3])],
        "scenario": scenario,
        "sample": sample,
        "replay": scenario.record(24, seed(1), doppler=0.01),
        "dataset": tg.ScenarioDataset(scenario, 2, 3),
        "statistics": statistics,
        "observations": tg.covariance.Observations(statistics, blocks),
        "fit": fit,
        "diagnosis": tg.diagnose(blocks, fit),
        "estimates": [filter.posterior(blocks[:8], fit) for filter in [tg.ImprovedMMSEFilter(), *filters]],
        "estimators": estimators,
        "online": online,
        "combiners": [tg.MRCombiner(), tg.RZFCombiner(), tg.MMSECombiner()],
    }


def networks():
    deployment = tg.Deployment.cell_free(stations=3, users=2, antennas=2, pilots=2, data_samples=2, side=100.0)
    sent = deployment.sample(4, seed(0))
    return {
        "deployment": deployment,
        "layout": deployment.layout,
        "network": tg.simulation.HexagonalCells(antennas=4, users=2),
        "transmission": sent,
        "scores": tg.network.scores(deployment, sent, ["MR"])["MR"],
        "network_combiners": [tg.network.CentralMMSECombiner(), tg.network.LocalMMSECombiner()],
    }


def wideband():
    scenario = tg.WidebandScenario(antennas=2, users=2, resource_blocks=2, snr_db=10.0, interference_db=-10.0)
    slots, online = scenario.sample(1, seed(0)), tg.ofdm.OnlineEstimator(scenario.array, forgetting=0.9)
    fit = online.update(slots.grid)
    least_squares = tg.ofdm.ChannelEstimator(filter=tg.ofdm.LeastSquaresFilter())
    return {
        "wideband_scenario": scenario,
        "slots": slots,
        "wideband_fit": fit,
        "wideband_estimate": tg.ofdm.MMSEFilter().posterior(slots.grid, fit),
        "wideband_estimators": [tg.ofdm.ChannelEstimator(), tg.ofdm.ChannelEstimator(scenario.array), least_squares],
        "wideband_online": online,
    }


def adapters():
    """Sionna's receivers hold these. They are stored apart, since they hold Sionna's own objects."""
    from sionna.phy.ofdm import ResourceGrid

    grid = ResourceGrid(14, 24, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    estimator = tg.sionna.ChannelEstimator(grid, tg.LinearArray(2))
    return {"estimator": estimator, "detector": tg.sionna.Detector(estimator, 2)}


def with_results():
    """All but the adapters, and the channels that the estimators give."""
    with torch.no_grad():
        stored = narrowband() | networks() | wideband()
        stored["channels"] = [estimator(stored["sample"].blocks) for estimator in stored["estimators"]]
        stored["error_covariances"] = [estimate.error_covariance() for estimate in stored["estimates"]]
    return stored
