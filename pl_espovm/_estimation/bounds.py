"""Bounds on an estimate that hold at any number of shots, with no normal approximation."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from pl_espovm._estimation.estimator import Estimator
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record

_STAKE_RATIO = 1.8
_MOST_RISKED = 0.9
"""The part of its wealth that the worst possible value may take from a bet."""


def _log_wealth(
    values: FloatArray, least: float, stakes: FloatArray, level: float, most: float
) -> FloatArray:
    """Return Σ log(1 + λ·(value - guess)) + λ·guess for each stake t, with λ = t/len(values).

    A guess is the bound that the values before suggest, so it is fixed when its value is drawn.
    """
    before = np.cumsum(np.append(0.0, values[:-1])) / np.arange(1, len(values) + 1)
    before, found = np.minimum(before, most), []
    for stake, rate in zip(stakes, stakes / len(values), strict=True):
        guesses = np.clip(before - 2 * level / stake, least, least + _MOST_RISKED / rate)
        found.append(np.log1p(rate * (values - guesses)).sum() + rate * guesses.sum())
    return np.array(found)


def betting_bound(
    strata: Sequence[tuple[FloatArray, float]], failure: float, most: float = 1.0
) -> float:
    """Bound a sum of means from below, wrong with chance ``failure``.

    Each stratum is given as its independent values and a number that none can fall below. For a
    mean μ, the factor 1 + λ·(value - guess) averages at most exp(λ·(μ - guess)). So for each stake
    t, exp(the log wealth of all strata - t·Σμ) averages at most 1, and by Markov's inequality its
    mean over fixed stakes reaches ``1/failure`` that rarely (compare Waudby-Smith and Ramdas,
    arXiv:2010.09686). One bet on all strata lets their errors add in squares.

    The stakes suit means of the order of 1. No guess exceeds ``most``, as no part of a fidelity
    exceeds 1.
    """
    # A stake t lowers the bound by log(1/failure)/t, so one under that log proves nothing.
    smallest = 1 - np.log(failure)
    largest = max(smallest, 2 * max(len(values) for values, _ in strata))
    stakes = np.exp(np.arange(np.log(largest), np.log(smallest) - 1e-9, -np.log(_STAKE_RATIO)))
    level = np.log(len(stakes) / failure)
    wealth = np.sum(
        [_log_wealth(*each, stakes, level / len(strata), most) for each in strata], axis=0
    )
    low, high = ((wealth - level) / stakes).max(), ((wealth + np.log(failure)) / stakes).max()
    margin = 1e-9 * (1 + abs(low))
    return float(
        optimize.brentq(
            lambda mean: special.logsumexp(wealth - stakes * mean) - level,
            low - margin,
            high + margin,
        )
    )


def lower_bound(estimator: Estimator, record: Record, failure: float) -> float:
    """Bound a fidelity from below, wrong with chance ``failure``. Use no control variate."""
    pairs = zip(estimator.scores, estimator.samples(record), strict=True)
    needed = [(sample, score.extremes.least) for score, sample in pairs if score.spread]
    if not all(np.isfinite(least) for _, least in needed):
        raise ValueError(
            "the scores of this shadow have no useful lower limit, as with blocks of a few wires. "
            "Collect with block_size='auto' for a bound."
        )
    failure, margin = _with_model_error(estimator, record, failure)
    bound = estimator.quantity.trace_mean - margin
    strata = [(sample.values, least) for sample, least in needed if sample]
    bound += sum(least for sample, least in needed if not sample)
    return bound + (betting_bound(strata, failure) if strata else 0.0)


def upper_bound(estimator: Estimator, record: Record, failure: float) -> float:
    """Bound an observable from above, wrong with chance ``failure``. Use no control variate."""
    limits = [score.largest if score.spread else 0.0 for score in estimator.scores]
    if not estimator.reaches or not np.isfinite(limits).all():
        raise ValueError(
            f"this shadow ({record.scheme.description}) has no known limit on its scores for the "
            "observable, and a bound needs one. Name the observable in shadow(tailor_to=...)."
        )
    needed = list(zip(estimator.samples(record), limits, strict=True))
    failure, margin = _with_model_error(estimator, record, failure)
    bound = estimator.quantity.trace_mean + margin
    bound += sum(largest for sample, largest in needed if not sample)
    # The bet is on minus the observable, in units that do not depend on the user's.
    unit = max(map(abs, limits)) or 1.0
    strata = [(-sample.values / unit, -largest / unit) for sample, largest in needed if sample]
    return bound - (unit * betting_bound(strata, failure, np.inf) if strata else 0.0)


def _with_model_error(estimator: Estimator, record: Record, failure: float) -> tuple[float, float]:
    """Return the chance of failure that is left for the shots, and a margin for the noise model.

    A fitted model may itself be wrong, so it takes half of ``failure``, as a normal error.
    """
    model_error = np.sqrt(estimator.mitigation(record).variance)
    failure /= 1 + bool(model_error)
    return failure, -float(special.ndtri(failure) * model_error)
