"""What an ensemble predicts for the scores of each kind of quantity."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.combined import CombinedScore
from pl_espovm._schemes.score import FIDELITIES, Score, Shortfall

if TYPE_CHECKING:
    from pl_espovm._schemes.ensemble import Ensemble

_ENOUGH_HITS = 10
_SHARE_THAT_MATTERS = 0.25


def ensemble_score(ensemble: "Ensemble", quantity: Quantity, channel: Channel | None) -> Score:
    """Return the score that suits the kind of ``quantity``."""
    if isinstance(quantity, Subspace) and ensemble.one_block:
        return _SubspaceScore(ensemble, quantity, channel)
    if isinstance(quantity, Combination):
        return CombinedScore(ensemble, quantity, channel)
    if isinstance(quantity, PauliSum):
        return _WordsScore(ensemble, quantity, channel)
    if ensemble.one_block:
        return _OverlapScore(ensemble, quantity, channel)
    return _TargetInBlocksScore(ensemble, quantity, channel)


class _OverlapScore(Score):
    """A target on one block: the paper's estimator, c·(2ⁿ|⟨φ|σ⟩|² - 1)."""

    stratum: "Ensemble"
    quantity: Target

    @cached_property
    def own_mean(self) -> float | None:  # type: ignore[override]
        target = self.quantity
        if not target.has_own_scores:
            return None
        return 1 - (target.trace_mean if self.stratum.has_h else target.moments[0])

    def moments(self, fidelities: FloatArray) -> tuple[FloatArray, FloatArray]:
        second, third = self.stratum.overlap_moments(*self.quantity.moments)
        mean = fidelities * second + (1 - fidelities)
        square = fidelities * third + (1 - fidelities) * second
        scale = self.inverse.overlap_scale
        return scale * (mean - 1), np.maximum(scale**2 * (square - mean**2), 0)

    @cached_property
    def spread(self) -> float:
        target = self.quantity
        if self.stratum.real and not target.is_real:
            return np.inf
        spread = float(np.sqrt(self.moments(FIDELITIES)[1].max()))
        if self.stratum.has_h:
            return spread
        if target.trainable:  # A gradient needs every stratum, whatever the value needs.
            return max(spread, 1.0)
        return spread if target.diagonal_range[1] < 1 else 0.0

    @property
    def excess_factor(self) -> float:
        # The excess comes from products of two words. Both are enlarged, and their product damped.
        return self.gain

    @property
    def least(self) -> float:
        if self.channel is None:
            return -self.inverse.overlap_scale
        # A score is at most the largest gain times Σ|⟨P⟩| over the words of its setting.
        words = (
            1 / self.quantity.trace_mean if self.stratum.has_h else self.quantity.absolute_sum**2
        )
        return -self.inverse.overlap_scale * self.channel.largest_gain * (words - 1)


class _SubspaceScore(CombinedScore):
    """Orthogonal targets on one block. Their scores hardly go together, so variances add."""

    @cached_property
    def spread(self) -> float:
        return float(np.linalg.norm([part.spread for part in self._parts]))


class _TargetInBlocksScore(Score):
    """A target on several blocks, whose variance is bounded by that of the rarest Pauli word."""

    stratum: "Ensemble"
    quantity: Target

    @cached_property
    def own_mean(self) -> float | None:  # type: ignore[override]
        return 1 - self.quantity.trace_mean if self.quantity.has_own_scores else None

    @cached_property
    def _mixed_variance(self) -> float:
        with np.errstate(divide="ignore"):
            return float(np.prod(1 / self.stratum.chances.min(axis=1)) * self.quantity.trace_mean)

    @cached_property
    def spread(self) -> float:
        return np.inf if self.stratum.real else float(np.sqrt(3 * self._mixed_variance))

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        variance = self._mixed_variance / num_settings
        if variance < 0.01:
            return Shortfall(floor=variance)
        warning = (
            f"{num_settings:,} settings in blocks of {self.stratum.block_size} are too few for a "
            f"fidelity on {len(wires)} wires. Leave block_size out, to measure one block."
        )
        return Shortfall(added=min(3 * variance, 1.0), warning=warning)


def _chances(patterns: IntArray, full: FloatArray, last: FloatArray, real: bool) -> FloatArray:
    """Return the chance that a word of each pattern is measured, from those of the blocks."""
    x_blocks, z_blocks, last_block, odd = patterns
    chances = full[0] ** x_blocks * full[1] ** z_blocks * np.append(1.0, last)[last_block]
    return np.where(odd & real, 0.0, chances)


def _spread_of_words(squares: FloatArray, chances: FloatArray) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.sqrt((squares / chances).sum()))


class _WordsScore(Score):
    """A Pauli sum: each word scores its sign over its chance, so the variance is Σ c²/chance."""

    stratum: "Ensemble"
    quantity: PauliSum

    @cached_property
    def _pattern_chances(self) -> FloatArray:
        ensemble = self.stratum
        patterns = self.quantity.block_patterns(ensemble.block_size)[0]
        return _chances(patterns, ensemble.chances[0], ensemble.chances[-1], ensemble.real)

    @cached_property
    def spread(self) -> float:
        (x_blocks, _, last, _), _, squares = self.quantity.block_patterns(self.stratum.block_size)
        own = (x_blocks > 0) | (last == 1) | self.stratum.has_h
        return _spread_of_words(squares[own], self._pattern_chances[own])

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        words = self.quantity
        own = np.flatnonzero(~words.is_diagonal | self.stratum.has_h)
        which = words.block_patterns(self.stratum.block_size)[1][own]
        hits = np.maximum(num_settings * self._pattern_chances[which], 1e-150)
        scale = words.sizes.max(initial=0.0) or 1.0
        sizes, rare = words.sizes[own] / scale, hits < _ENOUGH_HITS
        if not rare.any():
            return Shortfall()
        variances = sizes**2 / hits
        # No error can exceed the sum of the coefficients, however rare their words.
        prior = min(variances[rare].sum(), sizes[rare].sum() ** 2)
        shares = variances[rare] / variances[rare].sum()
        if (shares**2 / hits[rare]).sum() < 1 / _ENOUGH_HITS:
            # Each is rare, but enough of them are seen for their spread to show.
            return Shortfall(floor=prior * scale**2)
        if prior < _SHARE_THAT_MATTERS * (prior + variances[~rare].sum()):
            return Shortfall(added=prior * scale**2)
        worst = np.where(rare, np.minimum(variances, sizes**2), 0).argmax()
        warning = (
            f"{words.name(own[worst], wires)} is expected {hits[worst]:.2g} times in "
            f"{num_settings:,} settings on {len(wires)} wires. {self._remedy()}"
        )
        return Shortfall(added=prior * scale**2, warning=warning)

    def _remedy(self) -> str:
        n = self.stratum.num_qubits

        def spread(size: int) -> float:
            """Return the spread of a shadow that is collected in blocks of this size."""
            patterns, _, squares = self.quantity.block_patterns(size)
            z, last = 1 / (2**size + 1), (n - 1) % size + 1
            full, short = (np.array([(1 - z) / 2**each, z]) for each in (size, last))
            return _spread_of_words(squares, _chances(patterns, full, short, real=False))

        best = min(range(1, min(n, 5)), key=spread, default=self.stratum.block_size)
        if best != self.stratum.block_size and spread(best) < self.spread:
            return f"Use block_size={best}, or qml.expval."
        return "Use more settings, or qml.expval."
