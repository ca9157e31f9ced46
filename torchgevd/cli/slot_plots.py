"""The picture of one slot that ``estimate --plot`` draws."""

import io
import math
from pathlib import Path
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .. import ofdm
from ..core.arrays import Array, LinearArray
from ..io.writing import write_bytes
from ..linalg.basics import squared
from ..nr.neighbors import free_of_data
from ..ofdm.grid import allocated
from ..signals.numerology import BLOCK

MARK = "torchgevd"  # A picture names this and its input as its creator, which shows that it may be replaced.
ENDINGS = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}
USERS, COLUMNS = 12, 4  # At most this many users are drawn, with this many panels in a row.
RANGE = 40  # The maps show this many dB.
POINTS = 3000  # The constellation shows at most this many symbols of a user.


def check_path(path: Path, force: bool, source: str = "") -> None:
    """Raise if the picture cannot go to ``path``, or would destroy a file that was not drawn from this ``source``."""
    if path.suffix.lower() not in ENDINGS or path.is_dir() or not path.parent.is_dir():
        raise ValueError(
            f"--plot is {path}; it needs a file that ends in {', '.join(ENDINGS)}, in a folder that exists."
        )
    if not _may_replace(path, force, source):
        raise ValueError(
            f"--plot is {path}, which exists and is no earlier picture of torchgevd for this input. Choose another "
            "name, or replace it with --force."
        )


def _may_replace(path: Path, force: bool, source: str) -> bool:
    return force or not path.exists() or not (content := path.read_bytes()) or f"{MARK} {source}".encode() in content


def save(figure: Figure, path: Path, force: bool = False, source: str = "") -> None:
    """Write the picture, which appears only once it is complete. The other arguments are those of `check_path`."""
    content, mark = io.BytesIO(), {ENDINGS[path.suffix.lower()]: f"{MARK} {source}"}
    figure.savefig(content, format=path.suffix.lower()[1:], dpi=130, metadata=mark)
    write_bytes(path, content.getvalue(), lambda: _may_replace(path, force, source))


def slot_figure(grid: ofdm.Grid, estimate: ofdm.Estimate | Tensor, array: Array | None) -> Figure:
    """Each user's power over delay and angle, the channels, the interference and the data, of one slot.

    Of a batch, the first station is drawn. Without an ``array``, the antennas are taken as a line.
    """
    first = (0,) * (len(grid.batch_shape) + 1)
    received, pilots, band = grid.received[first], grid.pilots[first], allocated(grid)[first][:, 0]
    channel = (estimate.channel if isinstance(estimate, ofdm.Estimate) else estimate)[first]
    users = band.any(-1).nonzero().flatten().tolist()[:USERS]
    rows = math.ceil(len(users) / COLUMNS)
    figure = Figure(figsize=(12, 3.8 + 2.8 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.8 * rows, 3.8])[:, 0]
    maps = top.subplots(rows, min(len(users), COLUMNS), squeeze=False).flatten()
    over_band, interference, constellation = bottom.subplots(1, 3)
    colours = dict(zip(users, colormaps["tab10" if len(users) <= 10 else "tab20"].colors, strict=False))  # type: ignore[attr-defined]
    frequency = (torch.arange(grid.subcarriers) - grid.subcarriers // 2) * grid.spacing / 1e6
    for user, axes in zip(users, maps, strict=False):
        symbol = int((pilots[user] != 0).sum(-1).argmax())
        image = _delay_and_angle(axes, channel[user, :, symbol], band[user], grid.spacing, array)
        axes.set_title(f"User {user}")
        line = {"color": colours[user], "linewidth": 1.2}
        over_band.plot(frequency, _decibels(squared(channel[user]).mean((0, 1)), band[user]), label=f"{user}", **line)
        if isinstance(estimate, ofdm.Estimate):
            error = estimate.error_variance[first][user].mean((0, 1))
            over_band.plot(frequency, _decibels(error, band[user]), linestyle=":", **line)
    for axes in maps[len(users) :]:
        axes.remove()
    if image is not None:
        top.colorbar(image, ax=maps[: len(users)].tolist(), label="Power (dB below the peak)")
    title = "Channel and its stated error (dotted)" if isinstance(estimate, ofdm.Estimate) else "Channel"
    over_band.set(title=title, ylabel="Power at one antenna (dB)")
    over_band.set_xlabel("Frequency (MHz)")
    over_band.legend(title="User", ncols=COLUMNS, fontsize="small")
    interference.set_title("Interference and noise")
    constellation.set_title("Equalised data")
    if isinstance(estimate, ofdm.Estimate):
        covariance = estimate.interference[first]
        _interference(interference, covariance, frequency, band.any(0))
        data = band[:, None] & ~free_of_data(grid)[first]
        _constellation(constellation, received, channel * band[:, None, None], covariance, data, colours)
    else:
        _say(interference, "Least squares does not estimate it.")
        _say(constellation, "Equalising needs the interference.")
    return figure


def _decibels(power: Tensor, shown: Tensor) -> Tensor:
    return (10 * power.log10()).where(shown & (power > 0), math.nan)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def _delay_and_angle(axes: Axes, channel: Tensor, band: Tensor, spacing: float, array: Array | None) -> Any:
    """The power of ``channel`` ``(N, F)`` over delay and azimuth, summed over an array's rows and polarisations."""
    used = band.nonzero().flatten()
    taper = torch.hann_window(len(used) + 2, periodic=False)[1:-1]
    # The delays span a prefix and a half, or more if the band resolves too few of them.
    delays = torch.linspace(-0.5, 1, 240) * max(1 / 14, 6 / len(used))
    taps = channel[:, used].to(torch.complex64) @ (taper[:, None] * torch.exp(2j * torch.pi * used[:, None] * delays))
    layout, delays = array or LinearArray(len(channel)), delays / spacing * 1e6
    axes.set_xlabel("Delay (µs)")
    if layout.shape[1] == 1:
        power = squared(taps).sum(0)
        axes.plot(delays, 10 * (power / power.max()).log10())
        axes.set(ylim=(-RANGE, 2), ylabel="Power (dB below the peak)")
        return None
    (polarization, _, row), angles = layout.positions(None), torch.linspace(-90, 90, 181)
    steering = (
        layout.response(angles.deg2rad()).repeat(1, layout.shape[0])[:, layout.ports()].to(torch.complex64).conj()
    )
    lines = polarization * layout.shape[2] + row
    power = torch.stack([squared(steering[:, lines == x] @ taps[lines == x]) for x in lines.unique()]).sum(0)
    axes.set_ylabel("Azimuth (degrees)" if array else "Angle, as on a line (degrees)")
    extent = (float(delays[0]), float(delays[-1]), -90.0, 90.0)
    level = (10 * (power / power.max()).log10()).nan_to_num(-RANGE, neginf=-RANGE)
    return axes.imshow(level.numpy(), origin="lower", aspect="auto", extent=extent, vmin=-RANGE, vmax=0)


def _interference(axes: Axes, covariance: Tensor, frequency: Tensor, band: Tensor) -> None:
    values = torch.linalg.eigvalsh(covariance).repeat_interleave(BLOCK, 0)[: len(frequency)]
    curves = {
        "Strongest direction": values[:, -1],
        "At one antenna": values.mean(-1),
        "Weakest direction": values[:, 0],
    }
    for label, power in curves.items():
        if values.shape[-1] > 1 or label == "At one antenna":
            axes.plot(frequency, _decibels(power, band), label=label)
    axes.set(xlabel="Frequency (MHz)", ylabel="Power (dB)")
    axes.legend(fontsize="small")


def _constellation(
    axes: Axes, received: Tensor, channel: Tensor, interference: Tensor, data: Tensor, colours: dict[int, Any]
) -> None:
    """The unbiased MMSE estimates on the elements ``data`` ``(K, S, F)``, for the symbols on which users send."""
    h, y = channel.permute(2, 3, 1, 0).to(torch.complex128), received.permute(1, 2, 0)[..., None].to(torch.complex128)
    matched = (
        torch.linalg.pinv(interference.to(torch.complex128), hermitian=True).repeat_interleave(BLOCK, 0)[: h.shape[1]]
        @ h
    ).mH
    error = torch.linalg.inv(matched @ h + torch.eye(len(channel)))
    gain = 1 - error.diagonal(dim1=-2, dim2=-1).real.permute(2, 0, 1)
    estimates = (error @ matched @ y)[..., 0].permute(2, 0, 1)
    # The estimates have the power `gain` where a user sends, and `gain (1 - gain)` or less where it does not.
    sends = (squared(estimates) * data).sum(-1, keepdim=True) > (gain * (1 - gain / 2) * data).sum(-1, keepdim=True)
    points = {user: (estimates / gain)[user][(data & sends)[user]] for user in colours}
    if not any(map(len, points.values())):
        return _say(axes, "This slot holds no data.")
    for user, x in points.items():
        x = x[:: len(x) // POINTS + 1]
        axes.scatter(x.real.numpy(), x.imag.numpy(), s=2, alpha=0.6, linewidths=0, color=colours[user], rasterized=True)
    axes.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), aspect="equal", xlabel="I", ylabel="Q")
