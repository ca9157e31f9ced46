"""The numbers of the separation that were chosen by experiment. docs/constants.md says how to measure them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeparationTuning:
    """The defaults are those of `DataAidedFilter`. The fields are for experiments, and may change between releases.

    Attributes:
        linear_worth: a data sample counts as this share of a pilot when the combiner's output stands for its symbol.
        decided_worth: the same for a perfect decision. It is below 1, because the errors of real decisions are
            correlated with the noise that they are meant to average out.
        duplicate_coherence: two sources are one sender if the squared correlation of their symbols exceeds twice its
            chance level by this much.
        candidates: the number of sources that are considered for each user.
        clean_quality: symbols count as correctly decided above this squared correlation with those sent.
        coefficient_variance: a source's coefficient in a slot is 0 or 1, and is measured with this variance.
        energy_variance: this is added to the variance of a channel's log-energy, to allow for a wrong covariance.
        log_odds: that a source which passes every test is the user's.
    """

    linear_worth: float = 0.2
    decided_worth: float = 0.5
    duplicate_coherence: float = 0.1
    candidates: int = 3
    clean_quality: float = 0.635
    coefficient_variance: float = 0.2
    energy_variance: float = 0.01
    log_odds: float = 3.0
