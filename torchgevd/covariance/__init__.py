"""Learning each user's channel covariance from `Blocks`, one method a file.

A *slot* is what one pilot of one block despreads to. ``own`` is ``θ = P p R``, the covariance that a user adds to its
slot, and the *background* ``B`` is the noise plus the other cells. The default estimator takes these steps:

1. ``shared/screening.py`` checks the blocks, sums them to `Statistics`, and takes out what would mislead a fit.
2. ``shared/subspace.py`` sets dead antennas aside, and ``shared/strong_interferers.py`` treats loud senders of other
   cells as further users.
3. ``gevd.py`` makes the paper's estimate, from which ``likelihood.py`` and, given an array, ``angular.py`` iterate.
4. ``auto.py`` mixes those fits, and fades out the users who are not detected.

``filters/improved.py`` then turns the `Covariances` and each slot into a channel estimate.
"""

from .base import CovarianceEstimator
from .shared.observations import Observations

__all__ = ["CovarianceEstimator", "Observations"]
