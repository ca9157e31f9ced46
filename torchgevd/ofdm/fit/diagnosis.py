"""The estimator's check on itself: what the signals show against the model, and the warnings that follow."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.notices import SURPRISE, at_stations, flagged, notify
from ...linalg.basics import ratio, squared
from ...signals.numerology import BLOCK
from ..grid import Grid
from ..tuning import FLOOR
from . import motion
from .inference import Problem, Round
from .observation import Layout
from .paths import Paths
from .peaks import Peaks
from .system import responses

HEARD = 1 / 2  # A user is heard if its estimate has this share of its error's power, which is an NMSE under 2/3.
JUMP = 1.25  # A jump is this many times the squared change over as many subcarriers elsewhere, given many channels.
UNSTEADY = 0.9  # This share of the most Doppler spread leaves two bursts of pilots a correlation under 0.1.


class Findings(NamedTuple):
    """What was found in each slot: ``(B, T, K)`` for the users, and ``(B, T)`` for the slots.

    Attributes:
        sends, known, heard: whether the user has pilots, has any power in the prior, and stands out from the noise.
        unexplained: whether its pilots still match the residual, by more than the posterior allows.
        distant, unsteady: whether its pilots match at a delay past the model's, or it changes too fast for them.
        signal, error, expected: the power of its estimated signal, of that estimate's error, and by earlier slots.
        rest, usual: the power of the residual, and that of the earlier slots' residuals.
        folded: whether the channels jump in the middle of the band, and join at its ends.
    """

    sends: Tensor
    known: Tensor
    heard: Tensor
    unexplained: Tensor
    distant: Tensor
    unsteady: Tensor
    signal: Tensor
    error: Tensor
    expected: Tensor
    rest: Tensor
    usual: Tensor
    converged: Tensor
    folded: Tensor


@torch.no_grad()
def examine(
    grid: Grid, layout: Layout, problem: Problem, last: Round, peaks: Peaks, paths: Paths, usual: Tensor
) -> Findings:
    """The `Findings` of the ``last`` round. Earlier slots had residuals of the ``usual`` power ``(B,)``."""
    observed = problem.observed

    def of_slots(x: Tensor) -> Tensor:
        return x.unflatten(1, (len(grid), -1)).sum(2)

    elements, energy = of_slots(observed.seen.sum((2, 3))), of_slots(observed.energy.sum((3, 4)))
    scale = ratio(layout.level[:, None], elements)
    signal = of_slots((squared(last.channel).mean(-1) * observed.energy).sum((3, 4)))
    rest = of_slots(squared(last.residual).mean(-1).sum((2, 3))) * scale
    power, missed = last.prior.power, peaks.profile.sum(-1)
    users = {
        "known": power > 0,
        "heard": ratio(signal, energy).amax(1) > HEARD * paths.at_pilots + peaks.noise / 8,
        "unexplained": (peaks.evidence > SURPRISE) & (missed > paths.at_pilots + 10 * FLOOR),
        "distant": (peaks.outside > SURPRISE) & (peaks.noise > FLOOR),
        "unsteady": last.prior.spread > UNSTEADY * motion.most_spread(problem.plan.gap),
    }
    each = {name: x[:, None].expand_as(energy) for name, x in users.items()}
    each |= {"sends": energy > 0, "signal": signal * scale[..., None]}
    for name, x in (("error", paths.at_pilots), ("expected", problem.memory.power)):
        each[name] = x[:, None] * energy * scale[..., None]
    return Findings(
        **{name: x[..., : grid.users] for name, x in each.items()},
        rest=rest,
        usual=usual[:, None].expand_as(rest),
        converged=of_slots(~last.converged) == 0,
        folded=_folded(grid, layout, paths),
    )


def _folded(grid: Grid, layout: Layout, paths: Paths) -> Tensor:
    """Whether the subcarriers seem to be in the order of the FFT, ``(B, T)``."""
    size, near = grid.subcarriers, BLOCK // 2
    places = paths.cycles.new_tensor([size // 2 - near, size // 2 + near, size - near, near, 3 * near, size - 3 * near])
    local, index = layout.in_frequency.locate(places)
    local = local.repeat(paths.gains.shape[1] // len(local), 1)[:, None]
    values = responses(paths.gains, paths.mode, paths.cycles, local)[..., 0, :].mT
    values = layout.in_frequency.join(values, -1, index).unflatten(1, (len(grid), -1))
    middle, ends, low, high = (
        squared(values[..., i] - values[..., j]).sum((2, 3, 4)) for i, j in ((0, 1), (2, 3), (3, 4), (2, 5))
    )
    # A difference has twice the error, and the sum over the antennas varies by the root of their number.
    margin = paths.at_pilots.sum(-1, keepdim=True) * (2 * grid.antennas + SURPRISE * grid.antennas**0.5)
    factor = JUMP + SURPRISE / (2 * grid.antennas * grid.users)
    return (middle > factor * torch.stack([ends, low, high]).amax(0) + margin) & (size > 4 * BLOCK)


def check_grid(grid: Grid) -> None:
    """Warn of signals that cannot be what they are said to be."""
    if grid.spacing < 1000:
        notify("small_spacing", f"spacing is {grid.spacing:g} Hz. If that is meant in kHz, give {grid.spacing:g}e3.")
    sample = grid.received.detach()[..., :1, :, :]
    if not sample.imag.any() and sample.real.any() and not grid.received.imag.any():
        notify("real_signals", "received has no imaginary part. It needs the complex output of the receiver's FFT.")


def report(found: Findings, grid: Grid) -> None:
    """Issue the warnings for findings with the ``grid``'s own axes ``(..., T)``."""
    _refuse_slots_as_users(found, grid)
    sends = found.sends.any(-2)
    heard = (found.heard & found.sends).any(-2)
    for name, users, words in (
        ("silent_users", ~sends & ~found.known.any(-2), "have no pilots in any slot, so their channels are zero."),
        (
            "weak_users",
            sends & ~heard,
            "do not stand out from the interference. They are too weak, or these are not their pilots: check the "
            "scrambling identity, the slot numbers, the ports and the order of the axes.",
        ),
        (
            "unexplained_pilots",
            found.unexplained.any(-2),
            "have pilots that the fitted model contradicts, so their stated error was raised. Check the order of the "
            "subcarriers and the timing, or give the fit more steps.",
        ),
        (
            "distant_paths",
            found.distant.any(-2) & sends.all(-1, keepdim=True),
            "match signals far outside the cyclic prefix, which are missing from their channels and errors. "
            "Check the start of the FFT window, or list the other ports that are in use.",
        ),
        (
            "fast_fading",
            heard & (found.unsteady | ~found.sends).all(-1).any(-1, keepdim=True) & found.unsteady.any(-2),
            "change too much between their pilot symbols to be followed. They move too fast or have too large a "
            "frequency offset, or the standard's phase of each symbol (TS 38.211, 5.4) was left in.",
        ),
    ):
        if listed := flagged(users):
            notify(name, f"users {listed} {words}", users=users)
    if slots := flagged(wrong := _unmatched(found)):
        notify(
            "unmatched_slots",
            f"the pilots match the signals in some slots or in the fit, but not in slots {slots}. Each slot has its "
            "own scrambling: check the slot numbers, and that the axis T is not swapped with another.",
            stations=wrong.any(-1),
        )
    if (stations := found.folded.sum(-1) > len(grid) / 2).any():
        notify(
            "subcarrier_order",
            f"the channels jump in the middle of the band and join at its ends{at_stations(stations)}, so the "
            "subcarriers seem to be in the order of the FFT. They need to rise: use torch.fft.fftshift(x, -1).",
            stations=stations,
        )
    if slots := flagged(~found.converged):
        notify(
            "not_converged",
            f"the solver did not reach its tolerance in slots {slots}, so their error is larger than stated. Users "
            "may have nearly the same pilots.",
            stations=~found.converged.all(-1),
        )


def _unmatched(found: Findings) -> Tensor:
    """The slots ``(..., T)`` whose users' power has turned up in the residual. In a fade it is simply gone."""
    signal, expected = found.signal.sum(-1), found.expected.sum(-1)
    most, best = signal.max(-1, keepdim=True)
    wrong = torch.zeros_like(found.converged)
    for power, usual in ((most, found.rest.gather(-1, best)), (expected, found.usual)):
        moved = (found.rest > 2 * usual + power / 4) & (found.rest < 2 * usual + 4 * power)
        wrong = wrong | (signal < power / 4) & moved
    return wrong


def _refuse_slots_as_users(found: Findings, grid: Grid) -> None:
    """Refuse pilots ``(K, S, F)`` that are one user's ``(T, S, F)``: each is then heard in one slot alone."""
    if len(grid) != grid.users or len(grid) == 1:
        return
    own, error = (x.diagonal(0, -2, -1) for x in (found.signal, found.error))
    elsewhere = (found.signal.sum(-2) - own) / (len(grid) - 1)
    alone = (own > 4 * elsewhere) & (elsewhere < 2 * error)
    if alone.all() and (grid.pilots == grid.pilots[..., :1, :, :, :]).all():
        raise ValueError(
            f"Each of the {grid.users} users is heard in only the slot of its own number, so pilots seems to be one "
            "user's (T, S, F); it needs (T, K, S, F). Pass pilots[:, None]."
        )
