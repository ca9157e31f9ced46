"""Whole networks: their layouts, combiners, precoders and rates. `Deployment` simulates them."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .analysis.cell_free import CentralMMSECombiner, LocalMMSECombiner, central_vectors, local_vectors
from .analysis.knowledge import Knowledge
from .analysis.network_rates import (
    BOUNDS,
    Links,
    amplitudes,
    downlink_rates,
    of_each_user,
    precoder,
    uplink_rates,
    uplink_rates_given,
)
from .analysis.rates import mmse_vectors, with_residual
from .core.arguments import check_type, one_of
from .core.protocol import posterior_of
from .estimator import ChannelEstimator
from .filters.improved import ImprovedMMSEFilter
from .linalg.basics import concatenate, identity, isotropic, ratio, scale, squared, trace
from .model.slots import LOADING
from .model.transmission import Transmission
from .simulation import Deployment
from .simulation.layout import Layout

__all__ = [
    "CentralMMSECombiner",
    "Layout",
    "LocalMMSECombiner",
    "Scores",
    "Transmission",
    "downlink_rates",
    "precoder",
    "scores",
    "uplink_rates",
    "uplink_rates_given",
]

CELLULAR = ("M-MMSE", "S-MMSE", "RZF", "MR")
CELL_FREE = ("central MMSE", "local MMSE", "MR")
COMBINERS = (*CELLULAR, *CELL_FREE[:2])
CHUNK = 2**21  # Stations are estimated together until their covariances and errors have this many entries.


class Scores(NamedTuple):
    """What a combiner and its precoder give each user, each ``(M,)``.

    Attributes:
        uplink, downlink: rates in bit/s/Hz.
        nmse: over the stations that serve the user.

    Example:
        >>> tg.network.scores(cells, cells.sample(50, generator), ["MR"])["MR"].downlink.shape
        torch.Size([8])
    """

    uplink: Tensor
    downlink: Tensor
    nmse: Tensor


def _estimated(
    deployment: Deployment, test: Transmission, estimator: nn.Module, train: Transmission | None
) -> tuple[Knowledge, Tensor | None]:
    """What the stations know, and the symbols that they detect. They are taken a few at a time, to save memory."""
    (stations, blocks, _, antennas), tracked = test.channels.shape, test.users.shape[1]
    step = max(1, CHUNK // (tracked * (antennas**2 + max(blocks, len(train or ())) * tracked // 4)))
    rests, symbols = [], []

    def gains(start: int) -> Tensor:
        at = slice(start, start + step)
        if train is None:
            filter, covariances = estimator, deployment.known(test.users[at], at)
        else:
            assert isinstance(estimator, ChannelEstimator)
            filter, covariances = estimator.filter, estimator.covariance(train._at(at).blocks)
        received = test._at(at).blocks
        estimate = posterior_of(filter)(received, covariances)
        known = Knowledge.of(received, covariances, estimate)
        rests.append(known.rest)
        symbols.extend([] if estimate.symbols is None else [estimate.symbols])
        return known.gains

    joined = concatenate(map(gains, range(0, stations, step)), stations, dim=0, dtype=test.channels.dtype)
    length = max(x.shape[1] for x in rests)
    known = Knowledge(joined, torch.cat([x.expand(-1, length, -1, -1) for x in rests]))
    return known, torch.cat(symbols) if symbols else None


def _vectors(name: str, sent: Transmission, known: Knowledge, symbols: Tensor | None, served: int) -> Tensor:
    if name == "MR":
        return known.gains
    if name in CELL_FREE:
        solve = central_vectors if name == "central MMSE" else local_vectors
        return solve(sent, Knowledge(known.gains.to(torch.complex128), known.rest))

    data = sent.blocks.data

    def of_stations(at: slice) -> Tensor:
        gains, rest = known.gains[at].to(torch.complex128), known.rest[at]
        if name == "RZF":
            # With no noise at all, a little of the signals' power keeps the system regular.
            floor = LOADING * squared(gains).mean((1, 2, 3))[:, None]
            rest = isotropic(sent.noise) + scale(floor * (trace(sent.noise) == 0), identity(rest))
        if name == "M-MMSE" and symbols is not None and data is not None:
            rest = with_residual(rest, gains, data[at], symbols[at])
        return mmse_vectors(gains, rest, served)

    stations, blocks, _, antennas = known.gains.shape
    step = max(1, CHUNK // (blocks * antennas**2))
    return concatenate((of_stations(slice(x, x + step)) for x in range(0, stations, step)), stations, dim=0)


def scores(
    deployment: Deployment,
    test: Transmission,
    combiners: Sequence[str] = CELLULAR,
    estimator: nn.Module | None = None,
    train: Transmission | None = None,
    *,
    bound: str | None = None,
) -> dict[str, Scores]:
    """Estimate, combine and precode at all stations, and return the `Scores` of each of the ``combiners``.

    ``"MR"``, ``"RZF"`` and ``"S-MMSE"`` estimate as many users as the busiest station serves, and RZF is regularised
    with the noise. ``"M-MMSE"``, ``"central MMSE"`` and ``"local MMSE"`` estimate all that the stations track. With a
    filter that detects symbols, M-MMSE also suppresses what those leave of each block. Precoders have the uplink's
    powers: in each block, or on average if some user has several stations.

    Args:
        test: a sample of ``deployment``.
        estimator: a `ChannelEstimator`, or a filter for known statistics. Default: `ImprovedMMSEFilter`.
        train: the blocks that a `ChannelEstimator` fits on. Default: ``test``.
        bound: for the uplink: one of `uplink_rates`, or ``"estimates"`` for `uplink_rates_given`. Default: ``"uatf"``
            where stations combine apart and add their outputs, since no decoder then has all estimates, and else
            ``"genie"``.

    Example:
        >>> wide = cells.replace(tracked="all")
        >>> rates = tg.network.scores(wide, wide.sample(100, generator), bound="estimates")
        >>> bool(rates["M-MMSE"].uplink.sum() > rates["S-MMSE"].uplink.sum() > rates["MR"].uplink.sum())
        True
    """
    check_type("deployment", deployment, Deployment)
    check_type("test", test, Transmission)
    check_type("train", test if train is None else train, Transmission)
    combiners = [combiners] if isinstance(combiners, str) else combiners
    estimator = ImprovedMMSEFilter() if estimator is None else estimator
    learns = isinstance(estimator, ChannelEstimator)
    if train is not None and not learns:
        raise ValueError("train is given beside a filter, which has known statistics; it needs a ChannelEstimator.")
    tracked, (_, everyone), served = test.users.shape[1], test.serving.shape, int(test.serving.sum(-1).max())
    if (
        bound is not None
        and one_of("bound", bound, (*BOUNDS, "estimates")) == "estimates"
        and (learns or tracked < everyone)
    ):
        raise ValueError("bound is 'estimates', which needs known statistics and tracked='all'; use 'genie' or 'uatf'.")
    if test.served[:, :served].sum() < test.serving.sum():
        raise ValueError("test tracks other users before those that a station serves; it needs the served ones first.")
    names, shared = [one_of("combiner", x, COMBINERS) for x in combiners], bool((test.serving.sum(0) > 1).any())

    @cache
    def seen(width: int) -> tuple[Transmission, Knowledge, Tensor | None]:
        view = test.view(test.users[:, :width])
        fitted = (test if train is None else train).view(view.users) if learns else None
        return view, *_estimated(deployment, view, estimator, fitted)

    @cache
    def nmse(width: int) -> Tensor:
        view, known, _ = seen(width)
        own = view.view(view.users[:, :served])
        truth = own.channel * own.blocks.power.sqrt().to(known.gains.dtype)[:, None, :, None]
        parts = (squared(x).sum(-1).double() * own.served[:, None] for x in (known.gains[:, :, :served] - truth, truth))
        return ratio(*(of_each_user(x, own).sum(0) for x in parts))

    results = {}
    for name in names:
        width = served if name in ("MR", "RZF", "S-MMSE") else tracked
        view, known, symbols = seen(width)
        vectors = _vectors(name, view, known, symbols, served)
        links = Links.of(vectors, view)
        if bound == "estimates":
            uplink = Links.of(vectors, *seen(tracked)[:2]).uplink(view, averaged=False)
        else:
            uplink = links.uplink(view, bound == "uatf" if bound else shared and name != "central MMSE")
        downlink = links.downlink(view, amplitudes(links.norm, view.power, "average" if shared else "block"))
        results[name] = Scores(uplink, downlink, nmse(width))
    return results
