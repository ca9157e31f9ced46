"""How far an estimate can be trusted, judged without the true channels."""

import math
from dataclasses import dataclass

import torch
from tabulate import tabulate
from torch import Tensor, nn

from ..checks.findings import examine
from ..checks.fixed_pilots import are_fixed
from ..core.notices import SURPRISE, EstimationWarning, flagged, notice
from ..filters.base import Filter
from ..filters.improved import ImprovedMMSEFilter
from ..filters.tracking import TrackingFilter
from ..linalg.basics import cholesky, diagonal, ratio, squared, trace
from ..linalg.singular import null_fill
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.schedule import first_of_draws, is_separable, senders_of
from ..model.slots import SlotModel
from ..model.statistics import Statistics

BLOCKS = 1000  # The tests that need blocks use the first this many. The statistics may cover more.
ESTIMATES = 5000  # The predicted error is a mean over at most this many estimates, each of which may cost an inverse.
WEAK = 0.8  # A user counts as too weak above this NMSE, which is within 1 dB of guessing zero.


@dataclass
class Diagnosis:
    """What `diagnose` found. Printing it gives a table of the users.

    Attributes:
        received_power: ``p tr(R) / N``, ``(..., K)``.
        rank: the modes of each user that stand out of the sampling noise, ``(..., K)``.
        predicted_nmse: the error that `ImprovedMMSEFilter` states, that of the fit included, ``(..., K)``. In
            `estimate_file` it is that of `TrackingFilter`, if that is used and follows the channels.
        warnings: a message for each name; none for clean data.
        method: what `estimate_file` used.

    Example:
        >>> print(tg.diagnose(train.blocks, scenario.covariances))  # doctest: +ELLIPSIS
        user  power (dB)  rank  predicted NMSE
           0         0.5 ...
    """

    received_power: Tensor
    rank: Tensor
    predicted_nmse: Tensor
    warnings: dict[str, str]
    method: str = ""

    def __str__(self) -> str:
        columns = (self.received_power, self.rank.double(), self.predicted_nmse)
        power, rank, error = (x.reshape(-1, x.shape[-1]).mean(0) for x in columns)
        rows = [["user", "power (dB)", "rank", "predicted NMSE"]]
        for user, level in enumerate(10 * power.log10()):
            decibels = "none" if level == -math.inf else f"{level:.1f}"
            rows.append([str(user), decibels, f"{rank[user]:.0f}", f"{error[user]:.3g}"])
        return tabulate(rows, tablefmt="plain", stralign="right", disable_numparse=True)


@torch.no_grad()
def diagnose(blocks: Blocks, covariances: Covariances, statistics: Statistics | None = None) -> Diagnosis:
    """Each user's power, rank and predicted NMSE, and what in the data breaks the method's assumptions.

    Args:
        blocks: those that ``covariances`` were fitted on, in their order; or just the first of them.
        statistics: of all the fitted blocks, if ``blocks`` are only a part.

    Example:
        >>> report = tg.diagnose(train.blocks, tg.AutoCovariance()(train.blocks))
        >>> report.predicted_nmse.shape, report.warnings
        (torch.Size([4]), {})
    """
    return diagnose_with_notices(blocks, covariances, statistics or Statistics.from_blocks(blocks))[0]


@torch.no_grad()
def diagnose_with_notices(
    blocks: Blocks, covariances: Covariances, statistics: Statistics, filter: nn.Module | None = None
) -> tuple[Diagnosis, dict[str, EstimationWarning]]:
    """The diagnosis, and by name those of its warnings that are about particular users or stations.

    If ``filter`` is a `TrackingFilter` that follows these channels, its error is the predicted one.
    """
    blocks = blocks[:BLOCKS]
    (model, covariances), count = SlotModel.of(blocks, covariances), statistics.effective_count
    some, single = blocks[: max(1, ESTIMATES // blocks.users)], ImprovedMMSEFilter()
    tracker = filter if isinstance(filter, TrackingFilter) and filter.follows(some, covariances) else None
    predicted = _predicted_nmse(tracker or single, some, covariances)
    gain = diagonal(statistics.total)
    without_array = (covariances.weights or {}).get("angular", torch.zeros_like(count)) == 0
    checks = {
        "silent_users": (count == 0, "Users {} never send a pilot, so their estimates are zero."),
        "few_blocks": (
            (count > 0) & (count < blocks.antennas) & without_array,
            f"Users {{}} sent in fewer blocks than the N = {blocks.antennas} antennas, with no array. Record more.",
        ),
        "dead_antennas": (
            gain <= 1e-3 * gain.quantile(0.75, dim=-1, keepdim=True),
            "Antennas {} receive nothing, or 30 dB less than the rest.",
        ),
        "weak_users": (
            (count > 0) & (predicted > WEAK),
            "Users {} are too weak to estimate: their estimates are barely better than zero. Record more blocks.",
        ),
    }
    findings = examine(statistics, blocks)
    faults = {name: warning.message for name, warning in findings.warnings.items()}
    if any(name.startswith("wrong") or name == "fixed_pilots" for name in faults):
        del checks["weak_users"]  # The cause is known, and more blocks would not mend it.
    warnings = ({} if "fixed_pilots" in faults else _schedule_warnings(blocks)) | faults
    warnings |= {name: text.format(found) for name, (mask, text) in checks.items() if (found := flagged(mask))}
    if tracker is None and (findings.has_means.any() or _are_correlated(blocks, statistics.total)):
        warnings["correlated_blocks"] = (
            "Neighbouring blocks have similar channels, so they count for fewer and the predicted NMSE is too "
            "low. TrackingFilter gains from that; for the fit, space them further apart in time or frequency."
        )
    rank = covariances.rank
    if rank is None:
        rank = torch.linalg.matrix_rank(model.own(covariances), hermitian=True, rtol=1e-2)
    power = (blocks.power if blocks.has_fixed_power else statistics.power).expand(predicted.shape)
    notices = {
        name: notice(name, warnings[name], **({"stations": mask.any(-1)} if "antennas" in name else {"users": mask}))
        for name, (mask, _) in checks.items()
        if name in warnings
    }
    notices |= findings.warnings
    return Diagnosis(power * trace(covariances.channel) / blocks.antennas, rank, predicted, warnings), notices


def _predicted_nmse(filter: Filter, blocks: Blocks, covariances: Covariances) -> Tensor:
    """The stated error over the expected energy of the channel. A user with no estimate has 1."""
    error = filter.posterior(blocks, covariances).error_variance.double().sum((-3, -1))
    energy = trace((covariances.expected or covariances).channel) * (blocks.pilot_index >= 0).sum(-2)
    return torch.where(energy > 0, ratio(error, energy), 1)


def _chernoff_exponent(hits: Tensor, tries: Tensor, chance: Tensor) -> Tensor:
    """``-log`` of the Chernoff bound on the probability that a binomial count is as far from its mean as ``hits``."""
    misses = tries - hits
    return torch.xlogy(hits, ratio(hits, tries * chance)) + torch.xlogy(misses, ratio(misses, tries * (1 - chance)))


def _schedule_warnings(blocks: Blocks) -> dict[str, str]:
    """A warning for the first station whose users do not pick their pilots at random, fixed pilots aside."""
    schedules = blocks.pilot_index.reshape(-1, *blocks.pilot_index.shape[-2:])
    return next((found for index in schedules if (found := _schedule_warning(index, blocks.pilots))), {})


def _schedule_warning(index: Tensor, pilots: int) -> dict[str, str]:
    uses = senders_of(index, pilots).sum(-3).mT
    # Only pairs of users who both hop are tested here. `examine` tests in the signals whether fixed pilots do harm.
    fixed = are_fixed(uses, uses.sum(-1))
    hopping = index.masked_fill(fixed, -1)
    drawn = hopping[first_of_draws(hopping)]
    senders = senders_of(drawn, pilots).double()
    count, users = senders.sum((-3, -2)), index.shape[-1]
    slots = senders.flatten(-3, -2)
    pairs = 1 - torch.eye(users, dtype=torch.float64, device=slots.device)
    hits = (slots.mT @ slots) * pairs
    # Users who never share a pilot are no fault, since a cell may keep its own users' pilots orthogonal.
    tries = count[..., :, None] * (hits > 0)
    chance = (count / len(drawn) / pilots)[..., None, :]
    all_hits, all_tries = hits.sum((-2, -1)) / 2, tries.sum((-2, -1)) / 2
    overall = _chernoff_exponent(all_hits, all_tries, ratio((tries * chance).sum((-2, -1)) / 2, all_tries))
    # With few blocks, the pairs that have met at all have done so more often than chance has it.
    overall = overall * (len(drawn) > SURPRISE * pilots)
    if (overall > SURPRISE).any() or (_chernoff_exponent(hits, tries, chance) > SURPRISE + 2 * math.log(users)).any():
        problem = f"Users share a pilot {all_hits.sum():.0f} times, where chance gives {(tries * chance).sum() / 2:.0f}"
        problem += ", or some pairs are far off chance"
    elif not is_separable(index, pilots).all():
        problem = "The users cannot be told apart from their pilots"
    else:
        return {}
    return {"schedule": f"{problem}. The method needs each user to pick its pilot at random and independently."}


def _differs(index: Tensor, lag: int) -> Tensor:
    """Whether each block has another schedule than the one ``lag`` blocks before. It is all true for a fixed one."""
    same = (index == index.roll(lag, -2)).all(-1)
    return ~same | same.all(-1, keepdim=True)


def _are_correlated(blocks: Blocks, total: Tensor) -> bool:
    """Whether a user's despread pilots are more correlated in neighbouring blocks than in distant ones.

    The correlation is taken in magnitude, so a phase that changes from block to block does not hide it.
    """
    if len(blocks) < 8:
        return False
    root = cholesky(total + null_fill(total))[..., None, :, :]
    own = torch.linalg.solve_triangular(root, blocks.of_users(blocks.slots()).movedim(-3, -1), upper=False)
    own = ratio(own, squared(own).sum(-2, keepdim=True).sqrt())
    # Blocks that share a schedule share their interferers too, and are alike for that reason alone.
    index = blocks.pilot_index
    near, far = (
        (squared((own.conj() * own.roll(lag, -1)).sum(-2)) * _differs(index, lag)[..., None, :]).flatten(-2)
        for lag in (1, len(blocks) // 3)
    )
    count = (near > 0).sum(-1), (far > 0).sum(-1)
    means = [ratio(x.sum(-1), n) for x, n in zip((near, far), count, strict=True)]
    variance = sum(
        ratio(ratio(x.square().sum(-1), n) - m.square(), n) for x, n, m in zip((near, far), count, means, strict=True)
    )
    excess = means[0] - means[1]
    return bool(((excess > 0.01) & (excess.square() > 2 * SURPRISE * variance) & (count[0] > 30)).any())
