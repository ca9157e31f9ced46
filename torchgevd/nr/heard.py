"""Which of the pilots that were given a grid really holds: on which resource blocks, and on which symbols."""

import math
from itertools import product
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from ..linalg.basics import ratio, squared
from ..signals.dmrs import PORTS, dmrs
from ..signals.numerology import BLOCK, SYMBOLS, numbers
from .allocations import likeliest_runs
from .despreading import lag_products
from .listening import ABSENT, PLAIN
from .schedule import Schedule

# A user's power on a block is tried at these multiples of its usual one, with the chances of Rayleigh fading.
FADES = 4.0 ** np.arange(-7, 2)
CHANCES = np.diff(-np.exp(-np.array([0, *2 * FADES[:-1], np.inf])))
SURE = 8.0  # A block whose smooth part is this many times the rest shows the user's usual power.
LEAK = 0.01  # A channel's slope leaks up to about this share of one port's power into the other port of its pair.
# A fade spans many blocks and bursts, so small doubts about each must not add up. A block's log-odds against the user
# count from this size on, and in full from twice it. Each further independent antenna makes fades rarer.
DOUBT = 2.0
EDGE = 3.0  # The log-odds against an edge of an allocation at a given block.
PRESENT = 0.6  # A symbol with this share of the best symbol's evidence holds the DMRS too.
# These settings place the DMRS within a slot.
POSITIONS = {"type_a_position": (2, 3), "additional_position": (0, 1, 2, 3), "length": (1, 2), "mapping_type": "AB"}


def heard_pilots(received: Tensor, pilots: Tensor, schedule: Schedule) -> Tensor:
    """The schedule's ``pilots`` ``(T, K, 14, F)`` without the DMRS that ``received`` ``(T, N, 14, F)`` surely lacks.

    What is doubtful stays, so that a weak or faded user keeps its pilots.
    """
    pilots = pilots.clone()
    for user, length in zip(pilots.unbind(1), schedule.lengths, strict=False):
        slot, symbol = (x.reshape(-1, length) for x in user.any(-1).nonzero(as_tuple=True))  # A row for each burst.
        if len(slot):
            sent = user[slot, symbol]
            despread = (received[slot, :, symbol] * sent[:, :, None].conj()).sum(1)
            despread /= float(torch.view_as_real(despread).abs().max()) or 1.0
            given = (sent[:, 0] != 0).unflatten(-1, (-1, BLOCK))
            blocks = _allocations(_evidence(despread, given), given.any(-1).numpy(), slot[:, 0].numpy())
            if not blocks.all():
                user[slot, symbol] = sent * torch.from_numpy(blocks).repeat_interleave(BLOCK, -1)[:, None]
    return pilots


def _evidence(despread: Tensor, used: Tensor) -> np.ndarray:
    """The log-likelihood ratio ``(B, blocks)`` that a user sent each block of its bursts ``despread`` ``(B, N, F)``.

    ``used`` ``(B, blocks, 12)`` marks its pilots. Sums over pairs of them take out the other ports. Within a
    block the user's channel is then the mean of those sums, and their spread shows all else. The ratio of the two
    follows an F law, which the user's power scales.
    """
    given, elements = used.any(-1).numpy(), used.any((0, 1))
    values = despread.unflatten(-1, (-1, BLOCK))[..., elements]
    pairs = values[..., 0::2] + values[..., 1::2]  # (B, N, blocks, n)
    # The burst's mean delay is taken out, so that a late user is as smooth as one on time.
    n, slope = pairs.shape[-1], (pairs[..., :-1].conj() * pairs[..., 1:]).sum((1, 2, 3))
    pairs = pairs * torch.exp(-1j * slope.angle()[:, None, None, None] * torch.arange(n))
    mean = pairs.mean(-1, keepdim=True)
    rest = (pairs - mean).transpose(0, 1).flatten(1)
    covariance = (rest @ rest.mH).to(torch.complex128)
    # Noise is independent between the antennas, and a loud interferer is not.
    freedom = max(float(ratio(covariance.trace().real.square(), squared(covariance).sum())), 1.0)
    smooth = n * squared(mean).sum((1, 3)).double().numpy()
    other = squared(values[..., 0::2] - values[..., 1::2]).sum((1, 3)).double().numpy()
    noise = squared(pairs - mean).sum((1, 3)).double().numpy() / (n - 1) + LEAK * other
    noise = np.maximum(noise, np.finfo(np.float32).eps * max(smooth.max(), np.finfo(np.float32).tiny))
    power, sure = (smooth - noise)[given], (smooth > SURE * noise)[given]
    level = max(power.mean(), np.median(power[sure]) if sure.any() else 0.0, 0.0)

    def log_density(scale: Any) -> np.ndarray:
        return -freedom * (np.log(scale) + n * np.log1p(smooth / (noise * scale * (n - 1))))

    sent = scipy.special.logsumexp(log_density(1 + FADES[:, None, None] * level / noise), 0, CHANCES[:, None, None])
    gain = sent - log_density(1.0)
    return gain * np.where(gain < 0, (-gain * freedom / DOUBT - 1).clip(0, 1), 1) * given


def _allocations(gain: np.ndarray, given: np.ndarray, slot: np.ndarray) -> np.ndarray:
    """The blocks ``(B, blocks)`` to keep, from their `_evidence`. The bursts of one ``slot`` and hop share them."""
    if gain.clip(max=0).sum(-1).min() > -EDGE / np.bincount(slot).max():
        return np.ones_like(given)
    sent = _likeliest(gain).any(-1, keepdims=True)
    hop = np.unique(np.c_[slot, given], axis=0, return_inverse=True)[1].flatten()
    pooled = np.zeros((hop.max() + 1, gain.shape[-1]))
    np.add.at(pooled, hop, gain * sent)
    return _likeliest(pooled)[hop] & sent


def _likeliest(gain: np.ndarray) -> np.ndarray:
    """The mask with the most ``gain`` and few edges. The given one is likeliest, so an empty one counts an edge."""
    score, blocks = likeliest_runs(gain, EDGE)
    return blocks | (gain.sum(-1) > np.where(blocks.any(-1), score, -EDGE))[:, None]


def symbol_evidence(received: Tensor, schedule: Schedule, slots: np.ndarray) -> np.ndarray:
    """The evidence ``(T, entries, 14)`` for each DMRS of the schedule on every symbol, in standard deviations."""
    signal = (received / (float(received.abs().max()) or 1.0)).permute(0, 2, 3, 1)
    found = np.zeros((len(slots), len(schedule.dmrs), SYMBOLS))
    for n, settings in enumerate(schedule.dmrs):
        if settings.get("transform_precoding") and settings.get("second_hop") is not None:
            continue  # Its sequence depends on the hop.
        kept = ("n_id", "n_scid", "config_type", "first_resource_block", "transform_precoding", "hopping", "uplink_r16")
        same = {name: settings[name] for name in kept if name in settings} | {"spacing": schedule.spacing}
        if settings.get("second_hop") is None:
            same["allocation"] = settings.get("allocation")
        groups = settings.get("config_type", 1) + 1
        ports = np.unique(numbers("ports", settings["ports"], PORTS) // 2 % groups) * 2  # One port of each CDM group.
        parts = (
            dmrs(ports, schedule.resource_blocks, slots, mapping_type="B", symbol_allocation=(symbol, 1), **same)
            for symbol in range(SYMBOLS)
        )
        pilots = sum(parts, torch.zeros(())).sum(1)[..., None]
        # Release 18's cover codes repeat only at the second of these lags.
        steps = (2 * groups, 4 * groups)
        terms = torch.stack([lag_products(signal, step) * lag_products(pilots, step).conj() for step in steps])
        sums = terms.sum(-1)
        turn = sums.gather(-1, sums.abs().argmax(-1, keepdim=True)).sgn()  # All symbols have the best one's delay.
        found[:, n] = ratio((sums * turn.conj()).real.sum(0), (squared(terms).sum((0, 3)) / 2).sqrt()).numpy()
    return found


def misplaced_symbols(evidence: np.ndarray, schedule: Schedule) -> str | None:
    """What to tell a user whose DMRS, by the `symbol_evidence`, lies on other symbols than its settings say."""
    patterns = [_pattern(settings, schedule) for settings in schedule.dmrs]
    for settings, pattern, found in zip(schedule.dmrs, patterns, evidence.transpose(1, 0, 2), strict=True):
        given = pattern.any(-1)
        found = found[found[:, given].max(-1) > PLAIN / 2]
        total = found.sum(0) / math.sqrt(max(len(found), 1))
        best = total[given].max()
        missing = given & (total < ABSENT * best) & (total < best - PLAIN)
        extra = ~given & (total > max(PRESENT * best, PLAIN))
        heard = given & ~missing | extra
        # Other entries may be the same sequence on other symbols, as the grants of a table are.
        alike = [x.any(-1) for x in patterns if (x.any(0) & pattern.any(0)).any()]
        explained = np.any([np.zeros(SYMBOLS, bool), *(x for x in alike if not (x & ~heard).any())], 0)
        unexplained = extra & ~np.any(alike, 0)
        if unexplained.any() or (missing.any() and (heard & ~explained).any()):
            return (
                f"the DMRS is heard on the symbols {heard.nonzero()[0].tolist()}, but its settings put it on "
                f"{given.nonzero()[0].tolist()}: {_remedy(settings, schedule, heard)}"
            )
    return None


def _pattern(settings: dict[str, Any], schedule: Schedule) -> np.ndarray:
    """The elements ``(14, F)`` that a DMRS lies on."""
    return dmrs(resource_blocks=schedule.resource_blocks, **settings | {"slots": 0})[0].any(0).numpy()


def _remedy(settings: dict[str, Any], schedule: Schedule, heard: np.ndarray) -> str:
    """The fewest changes of the `POSITIONS` that put a DMRS on the symbols ``heard``."""
    fitting = []
    for values in product(*POSITIONS.values()):
        other = dict(zip(POSITIONS, values, strict=True))
        changes = {name: x for name, x in other.items() if x != settings.get(name, POSITIONS[name][0])}
        try:
            if np.array_equal(_pattern(settings | changes, schedule).any(-1), heard):
                fitting.append([f"{name}={x}" for name, x in changes.items()])
        except ValueError:  # The standard does not have every combination.
            continue
    if not fitting:
        return f"check its {', '.join(POSITIONS)} and symbol_allocation"
    return f"give --dmrs {' '.join(min(fitting, key=len))}"
