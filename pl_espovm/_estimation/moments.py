"""Means of independent values, with what is needed for an interval around them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pl_espovm._core.errors import warn
from pl_espovm._kernels.bits import FloatArray

_BIASED_BEYOND = 4
"""Standard errors between a median and the mean. Without bias, that is over five sigma."""
_UNSEEN_SHOTS = 2
"""Shots that all agree do not show that none disagrees. As in the Agresti-Coull interval, the
variance allows for two that would have."""


@dataclass(frozen=True)
class Moments:
    """An estimate with its variance, its third cumulant, and the variance of that variance."""

    mean: float = 0.0
    variance: float = 0.0
    third: float = 0.0
    variance_noise: float = 0.0

    def __add__(self, other: "Moments") -> "Moments":
        """Add an independent estimate."""
        return Moments(
            self.mean + other.mean,
            self.variance + other.variance,
            self.third + other.third,
            self.variance_noise + other.variance_noise,
        )

    @classmethod
    def of_errors(cls, errors: FloatArray) -> "Moments":
        """Describe the sum of independent errors, from one draw of each."""
        if len(errors) < 2:
            return cls(variance=np.nan)
        squares = errors * errors
        noise = variance_noise(len(errors), squares.sum(), (squares * squares).sum())
        return cls(0.0, float(squares.sum()), float((squares * errors).sum()), float(noise))

    @classmethod
    def of_unseen(cls, step: float, shots: int) -> "Moments":
        """Return the allowance for outcomes that move a score by ``step`` and were never seen."""
        return cls(variance=_UNSEEN_SHOTS * (step / shots) ** 2)

    def interval(self, confidence: float) -> tuple[float, float]:
        """Return Student's interval, stretched on the side of the skew.

        The degrees of freedom are Satterthwaite's. The stretch is the first Edgeworth term of a
        studentised mean. The other side is left as it is, since the skew is itself uncertain.
        """
        if self.variance == 0:
            return self.mean, self.mean
        if not np.isfinite(self.variance):
            return -np.inf, np.inf
        stderr, level = np.sqrt(self.variance), (1 + confidence) / 2
        noise = self.variance_noise / self.variance / self.variance
        width = special.stdtrit(2 / max(noise, 1e-9), level)
        stretch = self.third / self.variance / stderr * (2 * special.ndtri(level) ** 2 + 1) / 6
        return (
            float(self.mean - (width + max(-stretch, 0)) * stderr),
            float(self.mean + (width + max(stretch, 0)) * stderr),
        )


def variance_noise(count: int, second: FloatArray, fourth: FloatArray) -> FloatArray:
    """Return the variance of Σ error² over ``count`` errors, from that sum and Σ error⁴."""
    # Heavy tails lower the degrees of freedom, and light ones cannot raise them past count - 1.
    return np.maximum(fourth - second**2 / count, 2 * second**2 / (count - 1))


def errors_of_mean(residuals: FloatArray, weights: FloatArray) -> FloatArray:
    """Return each value's error in a weighted mean, scaled so that their squares are unbiased."""
    if len(residuals) < 2:
        return np.full(len(residuals), np.nan)
    return weights * (residuals - (weights * residuals).sum()) / np.sqrt(1 - weights)


def group_edges(count: int, groups: int) -> list[int]:
    """Return the edges that cut ``count`` items into runs of nearly equal length."""
    return [count * k // groups for k in range(groups + 1)]


def median_of_means(means: FloatArray, whole: Moments) -> tuple[Moments, FloatArray]:
    """Return the median of the groups' means, and the share that each group has in it.

    ``whole`` describes the mean of all the data, which is unbiased. A median of normal values is
    less efficient than that by π/2. One of skewed values is biased too, which shows as its distance
    from the mean, so the variance includes that.
    """
    groups = len(means)
    shares = np.zeros(groups)
    np.add.at(shares, np.argsort(means)[[(groups - 1) // 2, groups // 2]], 0.5)
    median = float(shares @ means)
    squared_distance = (median - whole.mean) ** 2
    if squared_distance > (_BIASED_BEYOND * np.sqrt(whole.variance) + 1e-12) ** 2:
        warn(
            f"the median of {groups} means lies {median - whole.mean:+.2g} from the plain mean: "
            "the groups are too small for such skewed scores. Lower groups, or leave it out."
        )
    variance = np.maximum(np.pi / 2 * whole.variance, whole.variance + squared_distance)
    noise = (np.pi / 2) ** 2 * whole.variance_noise
    return Moments(median, float(variance), whole.third, noise), shares
