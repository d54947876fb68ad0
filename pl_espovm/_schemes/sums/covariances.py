"""What earlier shots say of the covariances of the words in each basis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pl_espovm._core.packing import as_keys
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.sums.group_bases import Reader
from pl_espovm._schemes.sums.words import Members

_PRIOR_SHOTS = 4
"""A word that was never seen to vary still can, so so many shots of a mixed state are added."""
_MOST_ENTRIES = 1 << 22
_LARGEST_BLOCK = 256
_MOST_OUTCOMES = 2048
_MOST_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class DiagonalBlocks:
    """The shape of the covariance matrix of the members, which is block diagonal.

    Each basis has one block. One with very many words has several, to bound the memory.
    """

    members: Members
    readers: Sequence[Reader]

    @cached_property
    def size(self) -> int:
        return max(1, min(_LARGEST_BLOCK, _MOST_ENTRIES // len(self.members.words)))

    @cached_property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The column of each entry, and where each row starts."""
        starts, bases = self.members.starts, self.members.bases
        rows = np.arange(len(bases))
        first = rows - (rows - starts[bases]) % self.size
        lengths = np.minimum(self.size, starts[bases + 1] - first)
        offsets = np.append(0, np.cumsum(lengths))
        return np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], lengths), offsets

    @cached_property
    def squares(self) -> FloatArray:
        """The variance of each word on the fully mixed state."""
        return np.concatenate([reader.squares for reader in self.readers])

    def scatter(self, index: int, outcomes: IntArray) -> tuple[Iterator[FloatArray], int]:
        """Return a basis's blocks of Σ (v - mean)(v - mean)ᵀ, and its degrees of freedom."""
        signs = self.members.signs[self.members.spans[index]]
        most = max(2, min(_MOST_OUTCOMES, _MOST_VALUES // max(len(signs), 1)))
        while True:
            _, first, counts = np.unique(as_keys(outcomes), return_index=True, return_counts=True)
            if len(first) <= most:
                break
            outcomes = outcomes[::2]
        values = self.readers[index].values(outcomes[first]) * signs
        values -= counts @ values / max(len(outcomes), 1)
        values *= np.sqrt(counts)[:, None]
        parts = (values[:, k : k + self.size] for k in range(0, len(signs), self.size))
        return ((part.T @ part).ravel() for part in parts), max(len(outcomes) - 1, 0)


@dataclass(frozen=True, eq=False)
class Covariances:
    """The sample covariances of the words, as Σ (v - mean)(v - mean)ᵀ and each basis's shots."""

    blocks: DiagonalBlocks
    scatter: FloatArray
    shots: FloatArray

    @classmethod
    def of(cls, blocks: DiagonalBlocks, record: Record) -> "Covariances":
        found = [blocks.scatter(k, part.outcomes) for k, part in enumerate(record.snapshots)]
        scatter = np.concatenate([square for squares, _ in found for square in squares])
        return cls(blocks, scatter, np.array([shots for _, shots in found], float))

    def added_to(self, earlier: "Covariances", weight: float) -> "Covariances":
        """Pool these with earlier ones, whose shots count for ``weight`` each."""
        scatter = self.scatter + weight * earlier.scatter
        return Covariances(self.blocks, scatter, self.shots + weight * earlier.shots)

    @cached_property
    def _totals(self) -> FloatArray:
        return (self.shots + _PRIOR_SHOTS)[self.blocks.members.bases]

    @cached_property
    def guessed(self) -> FloatArray:
        """The part of each word's variance that no shot has shown."""
        return self.blocks.squares * _PRIOR_SHOTS / self._totals

    @cached_property
    def _seen(self) -> sparse.csr_array:
        return sparse.csr_array((self.scatter, *self.blocks.pattern))

    @cached_property
    def diagonal(self) -> FloatArray:
        return self._seen.diagonal() / self._totals + self.guessed

    def times(self, coefficients: FloatArray) -> FloatArray:
        """Return the matrix times a vector."""
        return self._seen @ coefficients / self._totals + self.guessed * coefficients

    def improved(self, coefficients: FloatArray, shares: FloatArray, steps: int) -> FloatArray:
        """Move a split towards the least Σ cᵀ·C·c/share, by conjugate gradients.

        Each step only moves parts of a word's coefficient between its bases, so every iterate is a
        split. The limit is that of Yen, Ganeshram and Izmaylov (arXiv:2201.01471).
        """
        members = self.blocks.members
        own = shares[members.bases]
        ease = own / self.diagonal
        portions = ease / members.by_word(ease)[members.words]
        slopes = self.times(coefficients) / own
        direction, last, negligible = 0 * slopes, 1.0, 1e-9 * (slopes @ coefficients)
        for _ in range(steps):
            slopes -= members.by_word(portions * slopes)[members.words]
            descent = ease * slopes
            if (size := float(descent @ slopes)) <= negligible:
                break
            direction, last = size / last * direction - descent, size
            change = self.times(direction) / own
            length = size / (direction @ change)
            coefficients, slopes = coefficients + length * direction, slopes + length * change
        return coefficients
