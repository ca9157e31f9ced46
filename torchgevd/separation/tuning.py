"""The numbers of the separation that were chosen by experiment. `scripts/benchmark symbols-constants` tests each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeparationTuning:
    """The defaults are those of `DataAidedFilter`. The fields are for experiments, and may change between releases.

    Attributes:
        linear_worth: a data sample counts as this share of a pilot when the combiner's output stands for its symbol.
        same_coherence: two streams of symbols are one sender's, or one payload, if their squared correlation exceeds
            its chance level by this much. The errors of the pilots' estimates alone can add about as much.
        candidates: the number of sources that are considered for each user.
        clean_quality: symbols count as correctly decided above this squared correlation with those sent. It is an
            SINR of 3 dB, where decisions begin to be of use, and so the first decisions assume it too.
        coefficient_variance: a source's coefficient in a slot is 0 or 1, and is measured with this variance.
        log_odds: that a source which passes every test is the user's.
    """

    linear_worth: float = 0.2
    same_coherence: float = 0.25
    candidates: int = 2
    clean_quality: float = 2 / 3
    coefficient_variance: float = 0.2
    log_odds: float = 3.5
