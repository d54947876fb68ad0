"""Lower bounds on a fidelity that hold at any number of shots, with no normal approximation."""

import numpy as np
from scipy import special

from pl_espovm._estimation.estimator import Estimator
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record

_STAKES = np.array([0.97, 0.85, 0.7, *0.5 ** np.arange(2, 22) ** 0.8 * 1.5])
_BISECTIONS = 24
_BINS = 4096


def betting_bound(values: FloatArray, failure: float) -> float:
    """Bound the mean of independent non-negative values from below, wrong with chance ``failure``.

    If the mean were at most m, staking a share λ of one's wealth on each ``value/m`` would not make
    it grow on average, so by Markov's inequality the wealth, averaged over a fixed set of stakes,
    reaches ``1/failure`` that rarely. The bound is the largest m at which it does (Waudby-Smith
    and Ramdas, arXiv:2010.09686).
    """
    mean = float(values.mean()) if len(values) else 0.0
    if mean <= 0:
        return 0.0
    # Rounding down is safe, and leaves few distinct values to bet on.
    width = min(mean, 8 * float(values.std()) or mean) / _BINS
    levels, counts = np.unique(np.floor(np.maximum(values, 0) / width), return_counts=True)
    levels *= width
    low, high = 0.0, mean
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        log_wealth = (np.log1p(_STAKES[:, None] * (levels / middle - 1)) * counts).sum(axis=1)
        rich = np.logaddexp.reduce(log_wealth) >= np.log(len(_STAKES) / failure)
        low, high = (middle, high) if rich else (low, middle)
    return low


def lower_bound(estimator: Estimator, record: Record, failure: float) -> float:
    """Bound a quantity from below, wrong with chance ``failure``. Use no control variate.

    Each stratum's scores are non-negative once their least possible value is taken off. A fitted
    model of noise may itself be wrong, so it takes a share of ``failure`` as a normal error does.
    """
    pairs = zip(estimator.scores, estimator.samples(record), strict=True)
    needed = [(score.least, sample) for score, sample in pairs if score.spread]
    if not all(np.isfinite(least) for least, _ in needed):
        raise ValueError(
            "the scores of this shadow have no useful lower limit, as with blocks of a few wires. "
            "Collect with block_size='auto' for a bound."
        )
    model_error = np.sqrt(estimator.mitigation(record).variance)
    failure /= max(1, len(needed) + bool(model_error))
    start = estimator.quantity.trace_mean + float(special.ndtri(failure) * model_error)
    return start + sum(
        least + (betting_bound(sample.values - least, failure) if sample else 0.0)
        for least, sample in needed
    )
