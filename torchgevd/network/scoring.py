"""From a transmission to each user's rates: estimate, combine and precode at all stations."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..analysis.rates import mmse_vectors, with_residual
from ..core.arguments import check_type, one_of
from ..core.arrays import LinearArray
from ..core.protocol import posterior_of
from ..estimator import ChannelEstimator
from ..filters.improved import ImprovedMMSEFilter
from ..linalg.basics import concatenate, identity, isotropic, ratio, scale, squared, trace
from ..linalg.parts import CACHE, part_size
from ..model.slots import LOADING
from ..model.transmission import Transmission
from . import real_line
from .combiners import central_vectors, local_vectors, partial_vectors
from .deployment import Deployment
from .knowledge import Knowledge, each_error
from .rates import BOUNDS, Links, amplitudes, downlink_rates, limited_precoder, of_each_user

CELLULAR = ("M-MMSE", "S-MMSE", "RZF", "MR")
CELL_FREE = ("central MMSE", "local MMSE", "MR")
COMBINERS = (*CELLULAR, *CELL_FREE[:2], "partial MMSE")
CENTRAL = ("central MMSE", "partial MMSE")  # With these, a user's stations combine and precode together.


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


class _Estimated(NamedTuple):
    """What the stations of ``sent`` estimate, with the ``symbols`` that they detect and `each_error`, if any."""

    sent: Transmission
    known: Knowledge
    symbols: Tensor | None = None
    errors: Tensor | None = None


def _along_stations(parts: list[Tensor]) -> Tensor:
    """Parts ``(stations, T or 1, ...)``, joined."""
    length = max(x.shape[1] for x in parts)
    return torch.cat([x.expand(-1, length, *x.shape[2:]) for x in parts])


def _estimated(
    deployment: Deployment, test: Transmission, estimator: nn.Module, train: Transmission | None, with_errors: bool
) -> _Estimated:
    """Fit and filter. A few stations run at a time, to save memory."""
    line = deployment.layout is not None and isinstance(deployment.array, LinearArray)
    plain = type(estimator) is ImprovedMMSEFilter and not with_errors
    # The fast path takes one station at a time, which does not pay for the many small ones of a cell-free network.
    if line and plain and deployment.channel[0].numel() >= real_line.LEAST_ENTRIES:
        columns = deployment.channel[..., 0].contiguous()
        if real_line.applies(columns, deployment.uplink):
            return _Estimated(test, real_line.knowledge(columns, deployment.uplink, test))
    (stations, blocks, _, antennas), tracked = test.channels.shape, test.users.shape[1]
    step = part_size(tracked * (antennas**2 + max(blocks, len(train or ())) * tracked // 4), test.channels.device)
    disturbances, symbols, errors = [], [], []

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
        disturbances.append(known.disturbance)
        symbols.extend([] if estimate.symbols is None else [estimate.symbols])
        errors.extend([each_error(received, estimate)] if with_errors else [])
        return known.gains

    joined = concatenate(map(gains, range(0, stations, step)), stations, dim=0, dtype=test.channels.dtype)
    known = Knowledge(joined, _along_stations(disturbances))
    return _Estimated(test, known, *(_along_stations(x) if x else None for x in (symbols, errors)))


def _vectors(name: str, estimated: _Estimated, served: int) -> Tensor:
    """The vectors ``(L, T, K, N)`` of the combiner ``name``, for at least the first ``served`` users."""
    sent, known, symbols, errors = estimated
    if name == "MR":
        return known.gains
    if name == "partial MMSE":
        assert errors is not None
        return partial_vectors(sent, Knowledge(known.gains.to(torch.complex128), known.disturbance), errors)
    if name in CELL_FREE:
        solve = central_vectors if name == "central MMSE" else local_vectors
        return solve(sent, Knowledge(known.gains.to(torch.complex128), known.disturbance))

    data, (stations, blocks, users, antennas) = sent.blocks.data, known.gains.shape
    residual = name == "M-MMSE" and symbols is not None and data is not None
    disturbance = known.disturbance
    if name == "RZF":
        # With no noise at all, a little of the signals' power keeps the system regular.
        floor = LOADING * squared(known.gains).double().mean((1, 2, 3))[:, None]
        disturbance = isotropic(sent.noise) + scale(floor * (trace(sent.noise) == 0), identity(disturbance))
    each_block = disturbance.shape[1] > 1

    def of_part(at: slice, start: int) -> Tensor:
        place = at, slice(start, start + length)
        gains, rest = known.gains[place].to(torch.complex128), disturbance[place if each_block else at]
        if residual:
            rest = with_residual(rest, gains, data[place], symbols[place])  # type: ignore[index]
        return mmse_vectors(gains, rest, served)

    def of_stations(start: int) -> Tensor:
        return concatenate((of_part(slice(start, start + step), x) for x in range(0, blocks, length)), blocks, dim=1)

    entries = antennas * max(users, antennas * (residual or each_block))
    length, step = (part_size(x, known.gains.device, CACHE) for x in (entries, blocks * entries + antennas**2))
    return concatenate(map(of_stations, range(0, stations, step)), stations, dim=0)


def _check_origin(deployment: Deployment, test: Transmission, train: Transmission | None) -> None:
    """Raise if a sample is of another deployment. That of the fit may have other pilots and powers."""
    of_train = [] if train is None else [x for x in deployment._differences(train) if x in ("sizes", "channels")]
    for name, differences in (("test", deployment._differences(test)), ("train", of_train)):
        if differences:
            raise ValueError(
                f"{name} is a sample of another deployment, which differs in its {', '.join(differences)}; it needs "
                "to come from deployment.sample. Draw it again after replace or moved."
            )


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
    with the noise. ``"M-MMSE"``, ``"central MMSE"``, ``"partial MMSE"`` and ``"local MMSE"`` estimate all that the
    stations track. With a filter that detects symbols, M-MMSE also suppresses the residual of each block's data, which
    shows the untracked users. If the deployment has a ``station_power``, the precoders are those of `limited_precoder`.
    Otherwise they have the uplink's powers: in each block, or on average if some user has several stations.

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
    _check_origin(deployment, test, train)
    combiners = [combiners] if isinstance(combiners, str) else combiners
    estimator = ImprovedMMSEFilter() if estimator is None else estimator
    learns = isinstance(estimator, ChannelEstimator)
    if train is not None and not learns:
        raise ValueError("train is given beside a filter, which has known statistics; it needs a ChannelEstimator.")
    tracked, everyone = test.users.shape[1], test.serving.shape[1]
    served = int(test.serving.sum(-1).max())
    if bound is not None:
        one_of("bound", bound, (*BOUNDS, "estimates"))
    if bound == "estimates" and (learns or tracked < everyone):
        raise ValueError("bound is 'estimates', which needs known statistics and tracked='all'; use 'genie' or 'uatf'.")
    if test.served[:, :served].sum() < test.serving.sum():
        raise ValueError("test tracks other users before those that a station serves; it needs the served ones first.")
    names = [one_of("combiner", x, COMBINERS) for x in combiners]
    shared = bool((test.serving.sum(0) > 1).any())  # Whether some user is served by several stations.

    @cache
    def estimated(width: int) -> _Estimated:
        """What the stations estimate if each tracks only its first ``width`` users."""
        view = test.view(test.users[:, :width])
        fitted = (test if train is None else train).view(view.users) if learns else None
        return _estimated(deployment, view, estimator, fitted, "partial MMSE" in names and width == tracked)

    @cache
    def nmse(width: int) -> Tensor:
        view, known, *_ = estimated(width)
        own = view.view(view.users[:, :served])
        truth = own.channel * own.blocks.power.sqrt().to(known.gains.dtype)[:, None, :, None]
        parts = (squared(x).sum(-1).double() * own.served[:, None] for x in (known.gains[:, :, :served] - truth, truth))
        return ratio(*(of_each_user(x, own).sum(0) for x in parts))

    results = {}
    for name in names:
        width = served if name in ("MR", "RZF", "S-MMSE") else tracked
        view, vectors = estimated(width).sent, _vectors(name, estimated(width), served)
        links = Links.of(vectors, view)
        if bound == "estimates":
            uplink = Links.of(vectors, estimated(tracked).sent, estimated(tracked).known).uplink(view, averaged=False)
        else:
            uplink = links.uplink(view, bound == "uatf" if bound else shared and name not in CENTRAL)
        if (limit := deployment.station_power) is None:
            downlink = links.downlink(view, amplitudes(links.norm, view.power, "average" if shared else "block"))
        else:
            if name == "local MMSE":  # Its weights for the stations belong to the uplink's decoder.
                vectors = _vectors("S-MMSE", estimated(width), served)
            limited = limited_precoder(vectors, view, deployment.gain, limit, central=name in CENTRAL)
            downlink = downlink_rates(limited, view)
        results[name] = Scores(uplink, downlink, nmse(width))
    return results
