"""The paper's improved filter, which knows who in the cell shares each slot."""

from torch import Tensor

from ..core.arguments import one_of
from ..linalg.basics import combine, hermitian, scale
from ..linalg.singular import null_fill
from ..model import paper
from ..model.blocks import Blocks
from ..model.covariances import Covariances
from ..model.estimate import Estimate
from ..model.gains import Cases, Gains
from ..model.slots import SlotModel
from .base import Filter, linear_estimate
from .shared.steady import is_steady, steady_estimate


def stable_estimate(model: SlotModel, own: Tensor, background: Tensor) -> Tensor:
    """``θₖ C⁻¹ z`` on each user's slot: the estimates of ``√(P p) h``, ``(..., T, K, N)``."""
    slots = model.slots.expand(*model.batch_shape, -1, -1, -1)
    return paper.improved_filter(own, background, model.senders, slots, model.is_single)


def stable_gain(terms: Gains, cases: Cases) -> Tensor:
    """``G = θ C⁻¹`` with ``C = B + Σ θ`` over the slot's senders."""
    signal, fit = terms.signal(cases), terms.covariances
    if fit.slot_background is not None:
        return paper.mmse_gain(signal, hermitian(fit.background_of(cases.user)) + signal + terms.colliding(cases))
    return paper.mmse_gain(signal, terms.background[..., None, :, :] + signal + terms.colliding(cases), regular=True)


def printed_gain(terms: Gains, cases: Cases) -> Tensor:
    """The same with the paper's ``C``, which corrects the sample ``R_pilot``."""
    fit, pilots = terms.covariances, terms.model.blocks.pilots
    assert fit.pilot is not None
    # R_pilot holds the users at the powers of the fit, and their change since then is added to it.
    power_at_fit = (terms.model.power if fit.power is None else fit.power) / terms.model.power
    own_at_fit, pilot = scale(power_at_fit, terms.own), hermitian(fit.pilot)
    pilot = combine(cases.user, pilot + null_fill(pilot.sum(-3))[..., None, :, :] - own_at_fit) + terms.signal(cases)
    # R_pilot holds only the users who can collide with this one, which on an orthogonal schedule none can.
    others = 1 - cases.user if fit.overlap is None else cases.user @ (fit.overlap > 0).double()
    slot = paper.printed_slot_covariance(pilot, terms.colliding(cases), combine(others, own_at_fit), pilots)
    return paper.mmse_gain(terms.signal(cases), slot)


class ImprovedMMSEFilter(Filter):
    """``ĥ = √(P p) R C⁻¹ z`` with ``C = B + P Σ pᵢ Rᵢ`` over the cell's users on that slot.

    ``C`` is factored once for each set of colliding users, or once for each slot if the powers change from block
    to block. Under a fixed schedule, a scenario's covariances give each pilot its own ``B``.

    ``(Blocks, Covariances) -> (..., T, K, N)``.

    Args:
        form: ``"stable"``, or ``"printed"`` for the paper's ``C = R_pilot + Σ_{i≠k} (δᵢ P - 1) pᵢ Rᵢ``. That
            subtracts estimates from an estimate, and is often indefinite. With known statistics the two are equal.

    Reference:
        Van Rompaey and Moonen, equations (19) and (20).

    Example:
        >>> estimate = tg.ImprovedMMSEFilter()(test.blocks, scenario.covariances)
        >>> bool(tg.nmse(estimate, test.channel).mean() < 0.12)
        True
    """

    def __init__(self, form: str = "stable") -> None:
        super().__init__()
        self.form = one_of("form", form, ("stable", "printed"))

    def extra_repr(self) -> str:
        return f"form={self.form!r}"

    def forward(self, blocks: Blocks, covariances: Covariances) -> Tensor:
        model, covariances = SlotModel.of(blocks, covariances)
        if self._is_printed(covariances):
            return model.channel(Gains(blocks, covariances).apply(printed_gain))
        # Where other cells have fixed pilots, each user has its own B, and so needs gains of its own.
        if covariances.slot_background is not None:
            return model.channel(Gains(blocks, covariances).apply(stable_gain))
        own, background = model.terms(covariances)
        return model.channel(stable_estimate(model, own, background))

    def posterior(self, blocks: Blocks, covariances: Covariances) -> Estimate:
        model, known = SlotModel.of(blocks, covariances)
        # With known covariances and fixed pilots and powers, every block has the same error, which is computed once.
        if is_steady(blocks, known) and not self._is_printed(known):
            return steady_estimate(model, known)
        channel = self(blocks, covariances)
        gain = printed_gain if self._is_printed(covariances) else stable_gain
        return linear_estimate(channel, blocks, covariances, gain)

    def _is_printed(self, covariances: Covariances) -> bool:
        return self.form == "printed" and covariances.pilot is not None
