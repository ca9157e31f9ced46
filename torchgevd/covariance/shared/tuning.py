"""The numbers of the covariance estimators that were chosen by experiment. docs/constants.md has what each is worth."""

from dataclasses import dataclass, field

from ...separation.tuning import SeparationTuning

# The joint fits take this many steps by default. One step from a consistent start is asymptotically efficient. The
# others remove what a strong user has leaked into that start.
STEPS = 3


@dataclass(frozen=True)
class ShrinkageTuning:
    """Of the nonlinear shrinkage of eigenvalues.

    Attributes:
        smoothing: the sample's Stieltjes transform is evaluated this many times ``1/√T`` off the real axis.
        weak_level: a sample eigenvalue below this multiple of ``N/T`` says little about its own direction, and gets
            the variance that all weak directions share.
        fade: an excess ``σ - 1`` is faded out below this multiple of ``N^¼/√T``, which is how far above the bulk of
            the noise eigenvalues a signal eigenvalue first becomes visible.
    """

    smoothing: float = 1.5
    weak_level: float = 0.3
    fade: float = 1.6


@dataclass(frozen=True)
class ProtectionTuning:
    """Of the protection from strong interferers.

    Attributes:
        strong: an eigenmode counts as a strong interferer this many times (17 dB) above the typical eigenvalue.
        margin: the taper begins this many times (9 dB) above the interference in the user's own directions.
        leak: the taper also waits until the interference that leaks in reaches this share of the user's power.
        significance: a user's power in a strong mode counts if it is this many standard deviations above zero.
    """

    strong: float = 50.0
    margin: float = 8.0
    leak: float = 0.03
    significance: float = 3.0


@dataclass(frozen=True)
class BoundsTuning:
    """Of the upper bounds on the start of a joint fit.

    Attributes:
        quiet_share: a user's bound comes from this share of its slots, those with the least energy. A strong user
            collides with it in one block of ``P ≥ 2``, and so is almost never among them.
    """

    quiet_share: float = 0.25


@dataclass(frozen=True)
class LikelihoodTuning:
    """Of the likelihood fit.

    Attributes:
        damping: all users are updated at once, so full steps would oscillate where users overlap. The second step
            goes this share of the way, and later ones ever less, as in stochastic approximation.
        prior: the first estimate of ``B`` counts as this many idle slots for each antenna. Without this prior, the
            users' covariances would absorb a little more of the background with every step.
    """

    damping: float = 0.7
    prior: float = 2.0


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
        oversampling: the grid points for each antenna along an axis. A coarse grid blurs a narrow spectrum.
        phase_gate: estimated antenna phases are ignored until their variance is this many times that of their
            noise, and are used in full from twice that.
    """

    inner_steps: int = 6
    prior: float = 0.4
    sharpness: int = 3
    start_sharpness: int = 2
    oversampling: int = 8
    phase_gate: float = 2.5


@dataclass(frozen=True)
class AutoTuning:
    """Of `AutoCovariance`.

    Attributes:
        steps: of both joint fits.
        white_share: the largest share of the white covariance. More would lower the mean NMSE by 1%, but raise that
            of single users by over 5%.
        direction_weight: the weight of the test of directions beside that of energies, in the detection of users.
            It is below 1 because that test's statistic has the longer tail.
        weak_users: when this many users are too weak to be detected singly, each gets half of their joint score.
    """

    steps: int = STEPS
    white_share: float = 2 / 3
    direction_weight: float = 0.5
    weak_users: float = 10.0


@dataclass(frozen=True)
class DataAidedTuning:
    """Of `DataAidedCovariance`.

    Attributes:
        passes: the blocks are separated this many times, each time with the latest fit.
        data_weight: the data count this many times their worth in each channel sample. Samples that were shrunk
            toward a fit would repeat its errors, while the noise of unshrunk ones averages out.
        found_share: if a user's samples weigh less than this share of its blocks, most of them are other senders'
            channels that were assigned to it by mistake.
        reference_nmse: beside a pilot-only fit with this NMSE, the samples get half of the weight when their number
            equals their rank.
        background_share: the largest weight of the refitted background. The earlier one has also used the data.
    """

    passes: int = 3
    data_weight: float = 20.0
    found_share: float = 0.35
    reference_nmse: float = 0.1
    background_share: float = 0.5


@dataclass(frozen=True)
class Tuning:
    """All of them, as `CovarianceEstimator.tuning`. The fields are for experiments, and may change between releases.

    Attributes:
        background_floor: the eigenvalues of ``R_all - Σ α p R`` against ``R_all`` are raised to at least this.
        interferer_level: a user of another cell is fitted on its own from this many times the energy of a user's
            typical slot. Fading of rank one reaches that level in 3% of the slots.
    """

    background_floor: float = 0.5
    interferer_level: float = 5.0
    shrinkage: ShrinkageTuning = ShrinkageTuning()
    protection: ProtectionTuning = ProtectionTuning()
    bounds: BoundsTuning = BoundsTuning()
    likelihood: LikelihoodTuning = LikelihoodTuning()
    angular: AngularTuning = AngularTuning()
    auto: AutoTuning = AutoTuning()
    data_aided: DataAidedTuning = DataAidedTuning()
    separation: SeparationTuning = field(default_factory=SeparationTuning)


DEFAULT_TUNING = Tuning()
