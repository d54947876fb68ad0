"""The independent values of one stratum, and the control variate that narrows them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_espovm._estimation.moments import Moments, group_edges
from pl_espovm._kernels.bits import FloatArray, IntArray

_LUCK = 3
"""So many standard errors, or settings that agree with the target, may be chance."""


class Sample(NamedTuple):
    """Independent values with their weights, and what each adds to the error of their mean."""

    values: FloatArray
    weights: FloatArray
    residuals: FloatArray
    rare_step: float | None = None
    """How far a setting that was not drawn might move a value, if that is known to be little."""
    off_target: float = 1.0
    """The part of the state that the control variate does not account for."""
    unseen: float = 0.0
    """How far the mean may be off, if a few settings hold much of the target's own score."""
    power: float = 0.0
    """The mean square of the shots' scores."""
    terms: tuple["Sample", ...] = ()
    """For a sum of targets, what the control variate says of each. These hold no values."""
    settings_error: float = 0.0
    """How far those control variates would have moved the sum."""
    bases: IntArray | None = None
    """The basis of each value, if the values are the shots of a complete set of bases."""

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray) -> "Sample":
        return cls(values, weights, values)

    @classmethod
    def of_complete_set(cls, scores: FloatArray, bases: IntArray) -> "Sample":
        """Give each basis the same weight. Only the spread within a basis is an error."""
        shots = np.bincount(bases)
        deviations = scores - (np.bincount(bases, scores) / shots)[bases]
        residuals = deviations * np.sqrt(shots / (shots - 1))[bases]
        return cls(scores, 1 / (len(shots) * shots[bases]), residuals, bases=bases)

    @property
    def mean(self) -> float:
        # Taken from the first value, the mean of equal values has no rounding error.
        first = self.values[0]
        return float(first + (self.weights * (self.values - first)).sum() / self.weights.sum())

    def group_means(self, groups: int) -> FloatArray:
        if self.bases is not None:
            return np.array([self.weights_in(shares) @ self.values for shares in np.eye(groups)])
        starts = group_edges(len(self.values), groups)[:-1]
        sums = np.add.reduceat(self.weights * self.values, starts)
        return sums / np.add.reduceat(self.weights, starts)

    def weights_in(self, shares: FloatArray) -> FloatArray:
        """Return the values' weights in a mix of the groups' means."""
        if self.bases is not None:
            turns = dealt(self.bases, len(shares))
            cells = self.bases * len(shares) + turns
            return shares[turns] / np.bincount(cells)[cells] / (self.bases.max() + 1)
        edges = pairwise(group_edges(len(self.values), len(shares)))
        parts = [self.weights[start:stop] for start, stop in edges]
        return np.concatenate([s * w / w.sum() for s, w in zip(shares, parts, strict=True)])


def dealt(bases: IntArray, groups: int, seed: int = 0) -> IntArray:
    """Deal each basis's shots to the groups in turn. They are shuffled, as counts come sorted."""
    order = np.lexsort((np.random.default_rng(seed).permutation(len(bases)), bases))
    turns = np.empty(len(bases), np.int64)
    turns[order] = np.arange(len(bases)) % groups
    return turns


def controlled(means: FloatArray, weights: FloatArray, own: FloatArray, own_mean: float) -> Sample:
    """Subtract β·(the target's own score - its known mean) from each setting's mean score.

    A state's mean score in a setting is near to a multiple of the target's own, so β is the ratio
    of their totals. It is fitted on the other settings, which keeps the estimate unbiased.
    """
    total, own_total = (weights * means).sum(), (weights * own).sum()
    others = own_total - weights * own
    slopes = np.divide(total - weights * means, others, out=0 * own, where=others > 1e-9 * own_mean)
    slopes = np.clip(slopes, -1, 1)
    values = means - slopes * (own - own_mean)
    # If the drawn settings see little of the target, the ratio rests on little and errs by more.
    leverage = own_mean / np.clip(own_total, own_mean / len(means), own_mean) if own_mean else 1.0
    # What is left comes from the part of the state that is not the target, seen through the same
    # unevenness of the settings.
    unevenness = np.sqrt((weights * (own - own_mean) ** 2).sum())
    off_target = float(1 - np.clip(total / own_total if own_total else 0, 0, 1))
    rare_step, unseen = float(unevenness * off_target), _unseen(weights, own, own_mean, off_target)
    return Sample(values, weights, leverage * values, rare_step, off_target, unseen)


def _unseen(weights: FloatArray, own: FloatArray, own_mean: float, off_target: float) -> float:
    """Return the error from settings that hold much of the target's own score, yet were not drawn.

    Either none like them was drawn, and the own scores fall short of their mean by more than chance
    explains. Or a few were, and a few that agree with the target do not show that the rest would.
    """
    seen = float((weights * own).sum())
    gap = max(own_mean - seen - _LUCK * float(np.linalg.norm(weights * (own - seen))), 0.0)
    if seen <= 0:
        return gap
    peak = float((weights * own**2).sum()) / seen
    doubt = max(off_target, min(_LUCK * peak / (seen * len(own)), 1.0))
    allowance = Moments.of_unseen(doubt * (peak - seen), len(own))
    return float(np.sqrt(gap**2 + allowance.variance))
