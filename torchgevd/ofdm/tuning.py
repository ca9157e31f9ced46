"""The chosen numbers of the wideband estimator. tests/ofdm/test_rules.py shows what each is worth."""

from dataclasses import dataclass

# Signals are scaled to unit power, and no noise is taken to be weaker than this. It is single precision's rounding.
FLOOR = 1e-7


@dataclass(frozen=True)
class Tuning:
    """The attribute ``tuning`` of `LikelihoodCovariance` and `MMSEFilter`. It may change between releases.

    Attributes:
        decay: a path's prior probability falls by the factor ``e`` for this share of an OFDM symbol of delay, and
            twice as fast before zero. That is 0.52 µs at 30 kHz, and it decides between delays that the pilots
            cannot tell apart.
        span: a user's usual delays end where that probability has fallen by this many factors ``e`` from its
            strongest, 3/16 of a symbol later. The cover codes of 5G show a port that the grid does not list at 1/4.
        odds: the log-odds against a new path at zero delay, against a change of the frequency offset, and against
            leaving the textbook model.
        sparsity: a power shrinks unless its energy stands this many standard deviations above the noise.
        negligible: a path with a lower SNR is left out of the system, and so is a mix of paths below the square of
            that. The solver stops once it would change the error by a smaller share, and no interference is taken to
            be further below its mean over the band.
        outlier: an element counts less once its residual has this many times the usual power.
        reach: a subcarrier's interference is taken from the residuals up to this many subcarriers away.
        settled: the first rounds repeat while the noise changes by more than this factor, up to ``most_rounds``.
        most_steps: the solver reports failure after this many steps.
        spread: until it is measured, the rms Doppler spread rotates the paths by this many radians between pilots.
        offset: the standard deviation of a frequency offset, in radians a symbol. It is the 0.1 ppm that 3GPP
            TS 38.101 allows a handset, at 3.5 GHz and 30 kHz.
        widest: a grid with more resource blocks is cut into overlapping tiles, which bounds the size of the system.
    """

    decay: float = 1 / 64
    span: float = 12.0
    odds: float = 2.5
    sparsity: float = 1.5
    negligible: float = 0.03
    outlier: float = 4.0
    reach: int = 36
    settled: float = 1.3
    most_rounds: int = 8
    most_steps: int = 200
    spread: float = 0.3
    offset: float = 0.08
    widest: int = 52
