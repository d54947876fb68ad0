"""The allowance for unseen outcomes in a sum of estimates of Pauli sums from the same snapshots.

An outcome that was never seen would move all of them at once. So A - B needs only the allowance of
the observable A - B, and the part 2c·H of (H + c)² cancels in a variance. An estimate keeps its
coefficients as a few hundred random sums, which add as the observables do. From them follow √Σc²,
to 9%, and about Σ|c|.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pl_espovm._estimation.moments import Moments
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.allowances import ScoredWords

_MOST_WORDS = 1 << 18
_SIGNS = (1.0 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)) / 8
_ONE_SHOT = float(np.sqrt(Moments.of_unseen(2.0, 1).variance))
"""The allowance for a word that turns from +1 to -1, times the number of values."""


@dataclass(frozen=True, eq=False)
class Unseen:
    """The words of an estimate, each times the allowance that it would need on its own."""

    flips: FloatArray
    """For outcomes in which a word has the other sign, as sums with random signs."""
    cells: FloatArray
    """The same as plain sums in random cells, for outcomes that turn many words over at once."""
    misses: FloatArray
    """For words that few settings read, as sums with random signs."""
    bound: float = 0.0
    """The sum of the allowances of the estimates that were combined."""
    factors: FloatArray = field(default_factory=lambda: np.array([1.0, 0.0]))
    """The largest ratio, among those estimates, of the allowance to each of the ``_norms``."""

    @classmethod
    def of(cls, strata: Mapping[int, tuple[ScoredWords, int]]) -> "Unseen | None":
        """Sum up the words of each stratum, given with its number of independent values."""
        sizes = [len(words.values) for words, _ in strata.values()]
        if not 0 < sum(sizes) <= _MOST_WORDS:
            return None
        scored, counts = zip(*strata.values(), strict=True)
        names = np.concatenate([words.names for words in scored])
        values = np.concatenate([words.values for words in scored])
        hashes = _hashes(np.repeat(list(strata), sizes), names)
        cells, flips = _sums(hashes, values * _ONE_SHOT / np.repeat(counts, sizes))
        if all(words.misses is None for words in scored):
            return cls(flips, cells, np.zeros(1))
        misses = [0 * words.values if words.misses is None else words.misses for words in scored]
        return cls(flips, cells, _sums(hashes, np.concatenate(misses))[1])

    @property
    def floor(self) -> float:
        """The least standard error of the estimate, even if none of its rare words was read."""
        return float(np.linalg.norm(self.misses))

    @property
    def _norms(self) -> FloatArray:
        """The allowance if words turn over one at a time, and if they all do at once."""
        return np.hypot([np.linalg.norm(self.flips), np.abs(self.cells).sum()], self.floor)

    @property
    def stderr(self) -> float:
        """The allowance, as a standard error."""
        return min(self.bound, float((self.factors * self._norms).max()))

    def with_stderr(self, stderr: float) -> "Unseen":
        """Return it for a measured estimate whose allowance is ``stderr``."""
        ratios = stderr / np.where(self._norms > 0, self._norms, np.inf)
        return replace(self, bound=stderr, factors=np.maximum(self.factors, ratios))

    def __mul__(self, weight: float) -> "Unseen":
        sums = weight * self.flips, weight * self.cells, weight * self.misses
        return Unseen(*sums, abs(weight) * self.bound, self.factors)

    def __add__(self, other: "Unseen") -> "Unseen":
        sums = self.flips + other.flips, self.cells + other.cells, self.misses + other.misses
        return Unseen(*sums, self.bound + other.bound, np.maximum(self.factors, other.factors))


def _hashes(strata: IntArray, names: IntArray) -> IntArray:
    """Return 64 random bits for each word of each stratum, by SplitMix64's mixing."""
    columns = strata[:, None] * names.shape[1] + np.arange(1, 1 + names.shape[1])
    mixed = names.astype(np.uint64) + columns.astype(np.uint64) * 0x9E3779B97F4A7C15
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EB
    return (mixed ^ (mixed >> 31)).sum(axis=1).view(np.int64)


def _sums(hashes: IntArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the sum for each value of the first byte, and Σ ±value/8 for each bit as the sign."""
    cells = hashes.view(np.uint8).reshape(-1, 8) + 256 * np.arange(8)
    by_byte = np.bincount(cells.ravel(), values.repeat(8), 8 * 256).reshape(8, 256).astype(float)
    return by_byte[0].copy(), (by_byte @ _SIGNS).ravel()
