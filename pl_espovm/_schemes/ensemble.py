"""The paper's ensembles: independent random settings on blocks of wires, and their scores.

They are scored by the general formula. What they add to it is the exact variance of each kind of
quantity, and a warning where a Pauli word is measured too rarely.
"""

from abc import abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pl_espovm._circuits.channel import Channel
from pl_espovm._circuits.layout import Layout
from pl_espovm._circuits.network import Network
from pl_espovm._core.errors import brief, is_integer
from pl_espovm._core.packing import num_words, pack, random_strings, unpack
from pl_espovm._core.saved import require
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import pauli
from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray, clear_later_edges
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target
from pl_espovm._schemes.allowances import Extremes, ScoredWords, Shortfall
from pl_espovm._schemes.prediction import FIDELITIES
from pl_espovm._schemes.scheme import Goal, Scheme
from pl_espovm._schemes.stratum import GeneralScore, Score, Stratum

_DRAW_ROWS = 1 << 14
_LARGEST_AUTO_BLOCK = 8
_ENOUGH_HITS = 10
_SHARE_THAT_MATTERS = 0.25


@dataclass(frozen=True, eq=False)
class Ensemble(Stratum):
    """Random settings, drawn independently on each run of ``block_size`` wires.

    A block's matrix A of :class:`Settings` is uniform. Subclasses differ in the mask ``h``, which
    holds the wires that are read in Z.
    """

    block_size: int
    real: bool = False
    """Whether the diagonal of A is even, so that no word with an odd number of Y is measured."""

    has_h: ClassVar[bool] = True
    """Whether any wire is ever read in Z. If not, the diagonal needs a stratum of its own."""

    def __post_init__(self) -> None:
        fits = is_integer(self.block_size) and 1 <= self.block_size <= self.num_qubits
        require(fits, f"its block size is {brief(self.block_size)}")

    @property
    @abstractmethod
    def chances(self) -> FloatArray:
        """Pr[a block measures a given Pauli word on it], for words with X or Y and words without.

        The shape is ``(blocks, 2)``.
        """

    @abstractmethod
    def _draw_h(self, rng: np.random.Generator, count: int) -> ByteArray:
        """Draw the masks ``h``, shape ``(count, n)``."""

    def _nearest_h(self, h: ByteArray) -> ByteArray:
        """Return ``h`` unchanged only if it can be drawn. This checks the settings in a file."""
        return h

    def overlap_moments(self, p2: float, p3: float) -> tuple[float, float]:
        """Return the second and third moments of 2ⁿ|⟨φ|σ⟩|² over uniform φ, for one block.

        ``p2`` and ``p3`` are Σ|σₓ|⁴ and Σ|σₓ|⁶. These are the paper's Lemmas 1 and 2.
        """
        if self.real:
            return 3 - 2 * p2, 15 - 30 * p2 + 16 * p3
        return 2 - p2, 6 - 9 * p2 + 4 * p3

    @property
    def one_block(self) -> bool:
        return self.block_size == self.num_qubits

    @cached_property
    def block_of(self) -> IntArray:
        """The block of each wire."""
        return np.arange(self.num_qubits) // self.block_size

    @property
    def dimensions(self) -> FloatArray:
        """2 to the size of each block."""
        return np.exp2(np.bincount(self.block_of), dtype=np.float64)

    @property
    def overlap_scale(self) -> float | None:
        return float(2.0**-self.num_qubits / self.chances[0, 0]) if self.one_block else None

    def weights(self, settings: Settings, starts: IntArray, masks: IntArray) -> FloatArray:
        chances, block_of = self.chances, self.block_of[::-1].copy()
        factors = np.divide(1, chances, out=np.zeros_like(chances), where=chances > 0)
        return pauli.block_products(settings.words, starts, masks, block_of, factors)

    def network(self, layout: Layout) -> Network:
        return layout.phases(self.block_size)

    def width(self, layout: Layout) -> int:
        return self.num_qubits + layout.ancillas(self.block_size)

    def check(self, layout: Layout) -> None:
        layout.check_blocks(self.block_size)

    def _score(self, quantity: Quantity, channel: Channel | None) -> Score:
        if isinstance(quantity, PauliSum):
            return _WordsScore(self, quantity, channel)
        if self.one_block:
            return _OverlapScore(self, quantity, channel)
        return _TargetInBlocksScore(self, quantity, channel)

    @cached_property
    def _free_bits(self) -> IntArray:
        """The bits of a setting, other than ``h``, that the ensemble may set."""
        matrix = (self.block_of[:, None] == self.block_of).astype(np.uint8)
        np.fill_diagonal(matrix, 2 if self.real else 3)
        h = np.zeros((1, self.num_qubits), np.uint8)
        return Settings.from_matrices(h, matrix[None]).words[0]

    def _put_h(self, words: IntArray, h: ByteArray) -> None:
        """Write ``h`` into rows of words, and clear what its wires may not have."""
        width = num_words(self.num_qubits)
        words[:, :width] = pack(h)
        words[:, width : 2 * width] &= ~words[:, :width]
        clear_later_edges(words, self.num_qubits)

    def draw(self, rng: np.random.Generator, offsets: IntArray) -> Settings:
        words = random_strings(rng, len(offsets) - 1, self._free_bits)
        for start in range(0, len(words) * self.has_h, _DRAW_ROWS):
            rows = words[start : start + _DRAW_ROWS]
            self._put_h(rows, self._draw_h(rng, len(rows)))
        return Settings(self.num_qubits, words, offsets)

    def could_draw(self, settings: Settings) -> bool:
        for part in settings.slices(_DRAW_ROWS):
            words = settings.words[part]
            allowed = words & self._free_bits
            if self.has_h:
                h = unpack(settings[part].strings()[0], self.num_qubits)
                self._put_h(allowed, self._nearest_h(h))
            if not np.array_equal(allowed, words):
                return False
        return settings.frames is None


class EnsembleScheme(Scheme):
    """An ensemble, and after it the computational basis if it needs that."""

    round_variance: ClassVar[float]
    """For any state, the variance of one copy in each stratum is at most this times tr(O₀²)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        first = self.strata[0]
        fits = isinstance(first, Ensemble) and len(self.strata) == 2 - first.has_h
        require(fits, "its strata are not those of an ensemble")

    @property
    def ensemble(self) -> Ensemble:
        return self.strata[0]  # type: ignore[return-value]

    @property
    def traits(self) -> dict[str, Any]:
        sizes = {"block_size": self.ensemble.block_size}
        return super().traits | sizes | {"z_fraction": float(self.ensemble.chances[0, 1])}

    def blind_spot(self) -> str:
        return (
            "Real settings miss whatever is complex or whose phases are being trained, and "
            "z_fraction=0 misses Z. Use ensemble='complex' and z_fraction='auto'."
        )

    @staticmethod
    def block_sizes(goal: Goal) -> Iterable[int]:
        """Return the sizes of block that are worth comparing."""
        n = goal.layout.num_qubits
        if goal.block_size is not None:
            return [min(goal.block_size, n)]
        if goal.open_ended or not goal.only_sums:
            return [n]
        return [n, *range(1, min(n, _LARGEST_AUTO_BLOCK + 1))]


class _OverlapScore(GeneralScore):
    """A target on one block: the paper's estimator, c·(2ⁿ|⟨φ|σ⟩|² - 1)."""

    stratum: Ensemble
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

    @cached_property
    def extremes(self) -> Extremes:
        least = -self.inverse.overlap_scale if self.channel is None else -self.largest
        return Extremes(self._usual_step(), least)

    @property
    def largest(self) -> float:
        # A score is at most the largest gain times Σ|⟨P⟩| over the words of its setting.
        target = self.quantity
        words = 1 / target.trace_mean if self.stratum.has_h else target.absolute_sum**2
        return self.inverse.overlap_scale * self._largest_gain * (words - 1)


class _TargetInBlocksScore(GeneralScore):
    """A target on several blocks, whose variance is bounded by that of the rarest Pauli word."""

    stratum: Ensemble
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


class _WordsScore(GeneralScore):
    """A Pauli sum: each word scores its sign over its chance, so the variance is Σ c²/chance."""

    stratum: Ensemble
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

    def _hits(self, num_settings: int) -> tuple[IntArray, FloatArray]:
        """Return which words are left to this stratum, and how often each is expected."""
        own = np.flatnonzero(~self.quantity.is_diagonal | self.stratum.has_h)
        which = self.quantity.block_patterns(self.stratum.block_size)[1][own]
        return own, np.maximum(num_settings * self._pattern_chances[which], 1e-150)

    @property
    def largest(self) -> float:
        own, chances = self._hits(1)
        sizes = np.sort(np.abs(self.quantity.values[own]) / chances)[::-1]
        # A setting reads at most 2ⁿ - 1 words.
        return self._largest_gain * float(sizes[: 2**self.stratum.num_qubits - 1].sum())

    def scored_words(self, num_settings: int) -> ScoredWords:
        words, (own, hits) = self.quantity, self._hits(num_settings)
        values, rare = words.values[own], hits < _ENOUGH_HITS
        misses = rare * values / np.sqrt(np.maximum(hits, 1)) if rare.any() else None
        return ScoredWords(np.hstack([words.x, words.z])[own], values, misses)

    def shortfall(self, num_settings: int, wires: Sequence[Hashable]) -> Shortfall:
        words, (own, hits) = self.quantity, self._hits(num_settings)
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
