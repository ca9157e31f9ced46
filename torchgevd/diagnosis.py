"""How far an estimate can be trusted, judged without the true channels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .blocks import Blocks
from .covariance.slots import Slots, is_separable
from .covariances import Covariances
from .filters.model import SlotModel
from .linalg.basics import cholesky, diagonal, inverse, ratio, squared, trace
from .linalg.singular import null_fill
from .notices import flagged
from .statistics import Statistics

BLOCKS = 1000  # looked at; the statistics may cover more
SURPRISE = 16.0  # a test warns when chance has a probability below exp(-SURPRISE)
WEAK = 0.8


@dataclass
class Diagnosis:
    """See `diagnose`.

    Attributes:
        received_power: ``p tr(R) / N``, ``(..., K)``.
        rank: the modes of each user that stand out of the sampling noise, ``(..., K)``.
        predicted_nmse: of `ImprovedMMSEFilter`, ``(..., K)``.
        warnings: a message for each name; none for clean data.
        method: what `estimate_file` used.
    """

    received_power: Tensor
    rank: Tensor
    predicted_nmse: Tensor
    warnings: dict[str, str]
    method: str = ""

    def __str__(self) -> str:
        columns = (self.received_power, self.rank.double(), self.predicted_nmse)
        power, rank, error = (x.reshape(-1, x.shape[-1]).mean(0) for x in columns)
        rows = zip((10 * power.log10()).tolist(), rank.tolist(), error.tolist(), strict=True)
        lines = [f"{user:4d}  {row[0]:10.1f}  {row[1]:4.0f}  {row[2]:14.3g}" for user, row in enumerate(rows)]
        return "\n".join(["user  power (dB)  rank  predicted NMSE", *lines]).replace("-inf", "none")


@torch.no_grad()
def diagnose(blocks: Blocks, covariances: Covariances, statistics: Statistics | None = None) -> Diagnosis:
    """Each user's power, rank and predicted NMSE, and what in the data breaks the method's assumptions.

    Args:
        blocks: those that ``covariances`` were fitted on, in their order; or just the first of them.
        statistics: of all the fitted blocks, if ``blocks`` are only a part.
    """
    statistics = statistics or Statistics.from_blocks(blocks)
    blocks = blocks[:BLOCKS]
    model, count = SlotModel.of(blocks, covariances), statistics.effective_count
    predicted = _predicted_nmse(model)
    gain = diagonal(statistics.total)
    checks = {
        "silent_users": (count == 0, "Users {} never send a pilot, so their estimates are zero."),
        "few_blocks": (
            (count > 0) & (count < blocks.antennas),
            f"Users {{}} sent in fewer blocks than the N = {blocks.antennas} antennas. Record more, or give the array.",
        ),
        "dead_antennas": (
            gain <= 1e-3 * gain.quantile(0.75, dim=-1, keepdim=True),
            "Antennas {} receive nothing, or 30 dB less than the rest.",
        ),
        "weak_users": (
            (count > 0) & (predicted > WEAK),
            "Users {} are too weak to estimate: their estimates are zero, or barely better. Record more blocks.",
        ),
    }
    warnings = _schedule_warnings(blocks)
    warnings |= {name: text.format(found) for name, (mask, text) in checks.items() if (found := flagged(mask))}
    if _are_correlated(blocks, statistics.total):
        warnings["correlated_blocks"] = (
            "Neighbouring blocks have similar channels, so they count for fewer and the predicted NMSE is too "
            "low. Space them further apart in time or frequency."
        )
    rank = covariances.rank
    if rank is None:
        rank = torch.linalg.matrix_rank(model.own, hermitian=True, rtol=1e-2)
    return Diagnosis(trace(model.own) / (blocks.pilots * blocks.antennas), rank, predicted, warnings)


def _predicted_nmse(model: SlotModel) -> Tensor:
    """The error of the improved filter if the fit were exact. That is optimistic for a fit on few blocks."""
    own = model.semidefinite_own()
    noise = Slots(model.blocks, own.shape[:-3]).views(own, model.regular_background()).noise
    error = trace(own @ inverse(own + noise) @ noise)
    return torch.where(trace(own) > 0, ratio(error, trace(own)), 1).clamp(0, 1)


def _surprise(hits: Tensor, tries: Tensor, chance: Tensor) -> Tensor:
    """Minus the logarithm of the Chernoff bound on a binomial count so far from its mean."""
    misses = tries - hits
    return torch.xlogy(hits, ratio(hits, tries * chance)) + torch.xlogy(misses, ratio(misses, tries * (1 - chance)))


def _schedule_warnings(blocks: Blocks) -> dict[str, str]:
    senders, pilots = blocks.senders().double(), blocks.pilots
    uses = senders.sum(-3)
    count = uses.sum(-2)
    if fixed := flagged((uses.amax(-2) == count) & ((count - 1) * math.log(pilots) > SURPRISE)):
        return {
            "fixed_pilots": f"Users {fixed} always send the same pilot. The method needs random pilots, so its "
            "covariances and predictions are unreliable here, and least squares may be better."
        }
    slots = senders.flatten(-3, -2)
    pairs = 1 - torch.eye(blocks.users, dtype=torch.float64, device=slots.device)
    hits, tries = (slots.mT @ slots) * pairs, count[..., :, None] * pairs
    chance = (count / len(blocks) / pilots)[..., None, :]
    all_hits, all_tries = hits.sum((-2, -1)) / 2, tries.sum((-2, -1)) / 2
    overall = _surprise(all_hits, all_tries, ratio((tries * chance).sum((-2, -1)) / 2, all_tries))
    if (overall > SURPRISE).any() or (_surprise(hits, tries, chance) > SURPRISE + 2 * math.log(blocks.users)).any():
        problem = f"Users share a pilot {all_hits.sum():.0f} times, where chance gives {(tries * chance).sum() / 2:.0f}"
        problem += ", or some pairs are far off chance"
    elif not is_separable(blocks.pilot_index, pilots):
        problem = "The users cannot be told apart from their pilots"
    else:
        return {}
    return {"schedule": f"{problem}. The method needs each user to pick its pilot at random and independently."}


def _are_correlated(blocks: Blocks, total: Tensor) -> bool:
    """Whether a user's slots in neighbouring blocks are more alike than in distant ones, at any phase."""
    if len(blocks) < 8:
        return False
    root = cholesky(total + null_fill(total))[..., None, :, :]
    own = torch.linalg.solve_triangular(root, blocks.of_users(blocks.slots()).movedim(-3, -1), upper=False)
    own = ratio(own, squared(own).sum(-2, keepdim=True).sqrt())
    near, far = (squared((own.conj() * own.roll(lag, -1)).sum(-2)).flatten(-2) for lag in (1, len(blocks) // 3))
    count = (near > 0).sum(-1), (far > 0).sum(-1)
    means = [ratio(x.sum(-1), n) for x, n in zip((near, far), count, strict=True)]
    variance = sum(
        ratio(ratio(x.square().sum(-1), n) - m.square(), n) for x, n, m in zip((near, far), count, means, strict=True)
    )
    excess = means[0] - means[1]
    return bool(((excess > 0.01) & (excess.square() > 2 * SURPRISE * variance) & (count[0] > 30)).any())
