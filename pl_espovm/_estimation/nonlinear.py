"""Logarithms and ratios of estimates, whose intervals are not symmetric."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.pairs import Expansion, Linked

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Logarithm(Moments):
    """Minus the logarithm of a purity. Its interval is the image of the purity's."""

    purity: Moments = field(default_factory=Moments)
    least: float = 0.0
    """The purity of the mixed state, or the estimate if that is lower yet positive."""
    unit: float = 1.0

    @classmethod
    def of(cls, purity: Moments, least: float, base: float) -> "Logarithm":
        """Take an estimate that is not positive for the purity ``least`` of the mixed state."""
        value, unit = purity.mean if purity.mean > 0 else least, float(np.log(base))
        variance, least = purity.variance / (value * unit) ** 2, min(least, value)
        return cls(-np.log(value) / unit, variance, purity=purity, least=least, unit=unit)

    def interval(self, confidence: float) -> tuple[float, float]:
        ends = np.maximum(self.purity.interval(confidence), self.least * (1 - _ROUNDING))
        high, low = -np.log(ends) / self.unit
        return min(float(low), self.mean), float(high)


@dataclass(frozen=True)
class Ratio(Moments):
    """A ratio of two estimates. Its interval widens as its denominator's nears 0, as Fieller's."""

    denominator: Moments = field(default_factory=Moments)

    def interval(self, confidence: float) -> tuple[float, float]:
        margin = self.denominator.interval(confidence)[0] / self.denominator.mean
        if not margin > 0:
            return -np.inf, np.inf
        stretch = 1 / np.sqrt(1 - (1 - margin) ** 2)
        low, high = self.mean + stretch * (np.array(super().interval(confidence)) - self.mean)
        return float(low), float(high)


def ratio(top: Expansion, bottom: Expansion, least: float, links: Sequence[Linked]) -> Ratio:
    """Divide by an estimate whose true value is at least ``least``, with their correlation."""
    divisor = max(bottom.value, least)
    value = top.value / divisor
    error = ((top + bottom * -value) * (1 / divisor)).moments(links)
    denominator = replace(bottom.moments(), mean=divisor)
    return Ratio(value, error.variance, error.third, error.variance_noise, denominator)


@dataclass(frozen=True)
class Smaller(Moments):
    """A cross fidelity: the ratio with the larger of two denominators, which may be either."""

    ratios: tuple[Ratio, ...] = ()

    @classmethod
    def of(cls, first: Ratio, second: Ratio, added: float) -> "Smaller":
        """``first`` has the larger estimated denominator. Both variances grow by ``added``."""
        ratios = tuple(replace(each, variance=each.variance + added) for each in (first, second))
        return cls(first.mean, ratios[0].variance, ratios=ratios)

    def interval(self, confidence: float) -> tuple[float, float]:
        first, second = self.ratios
        low, high = first.interval(confidence)
        # The other denominator matters only if it may in truth be the larger.
        if second.denominator.interval(confidence)[1] > first.denominator.interval(confidence)[0]:
            others = second.interval(confidence)
            low, high = min(low, others[0]), max(high, min(others[1], 2 * high - self.mean))
        return max(low, min(self.mean, 0.0)), min(high, max(self.mean, 1.0))
