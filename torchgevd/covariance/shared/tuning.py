"""The numbers of the covariance estimators that were chosen by experiment. `scripts/benchmark constants` tests each."""

from dataclasses import dataclass, field

from ...separation.tuning import SeparationTuning

# The joint fits take this many steps by default. One step from a consistent start is asymptotically efficient. The
# others remove what a strong user has leaked into that start. The data-aided fit makes as many passes.
STEPS = 3


@dataclass(frozen=True)
class ShrinkageTuning:
    """Of the nonlinear shrinkage of eigenvalues.

    Attributes:
        resolution: eigenvalues are told apart from this many times their sampling error. That error is ``1/√T``
            of an eigenvalue, and ``N^¼/√T`` for the first one that rises above the bulk of the noise.
    """

    resolution: float = 1.5


@dataclass(frozen=True)
class ProtectionTuning:
    """Of the protection from strong interferers.

    Attributes:
        strong: an eigenmode counts as a strong interferer this many times (17 dB) above the typical eigenvalue.
        margin: the taper begins this many times (9 dB) above the interference in the user's own directions.
        leak: the taper also waits until the interference that leaks in reaches this share of the user's power.
            A loss of as much is negligible too.
    """

    strong: float = 50.0
    margin: float = 8.0
    leak: float = 0.03


@dataclass(frozen=True)
class BoundsTuning:
    """Of the upper bounds on the start of a joint fit.

    Attributes:
        quiet_share: a user's bound comes from this share of its slots, those with the least energy. A strong user
            collides with it in one block of ``P ≥ 2``, and so is almost never among them.
    """

    quiet_share: float = 0.25


@dataclass(frozen=True)
class AngularTuning:
    """Of the angular fit.

    Attributes:
        inner_steps: the spectra are updated this many times for each step of Fisher scoring. Such an update costs
            one inverse for each user, and the scoring step one for each set of senders.
        prior: the prior on a spectrum's shape has this weight times ``1/√T``, and so falls as the noise does.
        sharpness: that prior is the spectrum's own periodogram to this power, which keeps the width of a beam and
            removes its sidelobes.
        start_sharpness: the same for the start. It is lower, because the highest peak in a weak user's first
            estimate may be another user's.
        margin: a user's power counts from this many standard deviations above the other cells' strong users.
        oversampling: the grid points for each antenna along an axis. A coarse grid blurs a narrow spectrum.
    """

    inner_steps: int = 8
    prior: float = 0.4
    sharpness: int = 3
    start_sharpness: int = 2
    margin: float = 2.0
    oversampling: int = 8


@dataclass(frozen=True)
class AutoTuning:
    """Of `AutoCovariance`.

    Attributes:
        steps: of the likelihood fit.
        angular_steps: of the angular fit, whose inner steps do most of its work. A third gains under 1% on average.
        direction_weight: the weight of the test of directions beside that of energies, in the detection of users.
            It is below 1 because that test's statistic has the longer tail.
    """

    steps: int = STEPS
    angular_steps: int = 2
    direction_weight: float = 0.5


@dataclass(frozen=True)
class DataAidedTuning:
    """Of `DataAidedCovariance`.

    Attributes:
        found_share: if a user's samples weigh less than this share of its blocks, most of them are other senders'
            channels that were assigned to it by mistake.
        found_exponent: below that share, the samples' weight falls with this power of it. The fall is steep, since
            another sender's channel does more harm than a missing sample.
        reference_nmse: beside a pilot-only fit with this NMSE, the samples get half of the weight when their number
            equals their rank.
    """

    found_share: float = 0.35
    found_exponent: float = 3.0
    reference_nmse: float = 0.1


@dataclass(frozen=True)
class Tuning:
    """All of them, as `CovarianceEstimator.tuning`. The fields are for experiments, and may change between releases.

    Attributes:
        interferer_level: a user of another cell is fitted on its own from this many times the energy of a user's
            typical slot. Fading of rank one reaches that level in 3% of the slots.
    """

    interferer_level: float = 5.0
    shrinkage: ShrinkageTuning = ShrinkageTuning()
    protection: ProtectionTuning = ProtectionTuning()
    bounds: BoundsTuning = BoundsTuning()
    angular: AngularTuning = AngularTuning()
    auto: AutoTuning = AutoTuning()
    data_aided: DataAidedTuning = DataAidedTuning()
    separation: SeparationTuning = field(default_factory=SeparationTuning)


DEFAULT_TUNING = Tuning()
