"""What an error bar or a bound must allow for, because the scores that were seen cannot show it."""

from typing import NamedTuple

import numpy as np

from pl_espovm._kernels.bits import FloatArray, IntArray


class Extremes(NamedTuple):
    """How far a stratum's scores can lie from those that were seen."""

    step: float
    """How far an outcome that was never seen would move a score, without noise."""
    least: float = -np.inf
    """A number that no score falls below, for bounds that hold at any number of shots."""
    mean_range: tuple[float, float] | None = None
    """Bounds on the mean score, if they may stand in for a stratum that got no shots."""
    setting_mean: float = 0.0
    """A bound on the mean score in any one setting, where the state is not the target."""
    has_rare_settings: bool = False
    """Whether much of a target's mean score may lie in so few settings that none is drawn."""

    def setting_step(self, power: float) -> float:
        """Bound the mean score of a setting that was never drawn.

        ``power`` is the mean square of the scores that were seen, as it would be without noise. By
        Cauchy-Schwarz, the mean score of a rare setting does not exceed it.
        """
        return power if self.has_rare_settings else self.setting_mean


class Shortfall(NamedTuple):
    """What some number of random settings is too few to show.

    ``added`` is added to the estimate's variance, and ``floor`` is the least that it may be.
    """

    added: float = 0.0
    floor: float = 0.0
    warning: str | None = None


class ScoredWords(NamedTuple):
    """The Pauli words that a stratum scores. Allowances cancel as far as these do."""

    names: IntArray
    """A row of two packed strings for each word, the same for every sum that has the word."""
    values: FloatArray
    """The part of each coefficient that this stratum measures."""
    misses: FloatArray | None = None
    """Each value times the error of its word, if too few settings read that. Else 0."""
