"""The variance of a stratum's scores with noise, predicted before any shot is taken.

For a target σ the predictions are for the states F·|σ⟩⟨σ| + (1 - F)·I/2ⁿ, at each of some
fidelities F. For any other quantity they are for the fully mixed state.
"""

import numpy as np

from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.stratum import Score

FIDELITIES = np.linspace(0, 1, 21)


def score_variances(score: Score, fidelities: FloatArray) -> FloatArray:
    """Return the variance of one score, with what mitigation adds to it."""
    mean, variance = score.moments(fidelities)
    if score.channel is None:
        return variance
    mixed = score.moments(np.zeros(1))[1]
    excess = variance + mean**2 - mixed
    return score.gain**2 * mixed + score.excess_factor * excess - mean**2


def setting_variances(score: Score, fidelities: FloatArray) -> FloatArray:
    """Bound the part of the variance that more shots of one setting do not lower.

    The control variate leaves only what comes from the part of the state off the target.
    """
    return score.spread**2 * (1 - fidelities * (score.own_mean is not None)) ** 2


def noisy_spread(score: Score) -> float:
    """Return the largest standard deviation of one score, which a stratum's shots follow."""
    if score.channel is None or not 0 < score.spread < np.inf:
        return score.spread
    return max(score.spread, float(np.sqrt(score_variances(score, FIDELITIES).max())))
