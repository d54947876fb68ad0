"""Lower bounds on a fidelity that hold at any number of shots, with no normal approximation."""

import numpy as np

from pl_espovm._core.runner import Runner
from pl_espovm._estimation.scoring import Scorer, setting_means
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.record import Record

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
    levels, counts = np.unique(np.floor(np.maximum(values, 0) * _BINS / mean), return_counts=True)
    levels *= mean / _BINS
    low, high = 0.0, mean
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        log_wealth = (np.log1p(_STAKES[:, None] * (levels / middle - 1)) * counts).sum(axis=1)
        rich = np.logaddexp.reduce(log_wealth) >= np.log(len(_STAKES) / failure)
        low, high = (middle, high) if rich else (low, middle)
    return low


def fidelity_bound(record: Record, target: Target, failure: float) -> float:
    """Bound a fidelity from below, wrong with chance ``failure``.

    Both samples are non-negative once a constant is added: one holds overlaps, one probabilities.
    """
    ensemble, settings = record.setup.ensemble, record.random.settings
    if not ensemble.one_block:
        raise ValueError(
            f"the shadow has blocks of {ensemble.block_size} wires, whose scores have no useful "
            "lower limit. Collect with block_size='auto' for a bound."
        )
    random, basis = target.spreads(ensemble)
    bound = 0.0 if basis else target.trace_mean
    failure /= max(1, bool(random) + bool(basis))
    if random:
        scorer = Scorer(target, settings, record.setup.inverse(None), Runner(progress=False))
        means = setting_means(settings, scorer(record.random.outcomes)[0])
        bound += betting_bound(means + ensemble.overlap_scale, failure) - ensemble.overlap_scale
    if basis:
        bound += betting_bound(target.diagonal(record.basis), failure)
    return max(bound, 0.0)
