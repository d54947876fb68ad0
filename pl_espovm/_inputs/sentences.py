"""Sums of Pauli words in arrays, and their algebra."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._core.errors import brief
from pl_espovm._core.packing import as_keys, num_words, pack, unpack, weight
from pl_espovm._core.tensors import is_trainable, sums_by_index
from pl_espovm._inputs.arrays import times, to_numpy
from pl_espovm._kernels.bits import I_POWERS, IntArray

_BITS_AT_ONCE = 1 << 18
_LETTER_CODES = {"I": 0, "X": 1, "Z": 2, "Y": 3}
"""The X bit plus twice the Z bit."""
_LETTERS = frozenset([qml.X, qml.Y, qml.Z, qml.Identity])


def pauli_words(op: Any) -> Any:
    """Return the ``pauli_rep`` of anything, or ``None`` if it has none that is right.

    PennyLane multiplies the factors of a ``ChangeOpBasis`` in reverse, which gives UOU† for U†OU,
    and every operator that holds one takes that over.
    """
    words = getattr(op, "pauli_rep", None)
    parts = [] if words is None else [op]
    while parts := [part for part in parts if type(part) not in _LETTERS]:
        if qml.ops.ChangeOpBasis in set(map(type, parts)):
            return None
        parts = list(itertools.chain.from_iterable(map(_parts_of, parts)))
    return words


def _parts_of(op: Any) -> Sequence[Any]:
    return getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else ())


@dataclass(frozen=True)
class Sentence:
    """Pauli words i^|x∧z| Xˣ Zᶻ with complex coefficients, which may carry a gradient."""

    x: IntArray
    z: IntArray
    values: Any

    @classmethod
    def of_words(
        cls, words: Sequence[Any], values: Any, index: Mapping[Hashable, int], num_wires: int
    ) -> "Sentence":
        """Read PennyLane's words, each a dict from wire to letter."""
        x, z = np.zeros((2, len(words), num_words(num_wires)), np.int64)
        step, chain = _BITS_AT_ONCE // num_wires, itertools.chain.from_iterable
        for start in range(0, len(words), step):
            part = words[start : start + step]
            rows = np.repeat(np.arange(len(part)), list(map(len, part)))
            columns = np.fromiter(map(index.__getitem__, chain(part)), np.intp, len(rows))
            letters = map(_LETTER_CODES.__getitem__, chain(map(dict.values, part)))
            codes = np.zeros((len(part), num_wires), np.uint8)
            try:
                codes[rows, columns] = np.fromiter(letters, np.uint8, len(rows))
            except KeyError as error:
                letter = brief(error.args[0])
                raise ValueError(f"a Pauli word has the letter {letter}. Use X, Y or Z.") from None
            x[start : start + step], z[start : start + step] = pack(codes & 1), pack(codes >> 1)
        return cls(x, z, values)

    @classmethod
    def of_matrix(
        cls, rows: IntArray, columns: IntArray, entries: Any, positions: list[int], num_wires: int
    ) -> "Sentence":
        """Expand a matrix M on the wires ``positions``, by tr(M·XˣZᶻ) = Σᵧ (-1)^(z·y) M[y, y⊕x]."""
        size = 2 ** len(positions)
        flips, which = np.unique(np.append(rows ^ columns, 0), return_inverse=True)
        table = sums_by_index(entries / size, which[:-1] * size + rows, len(flips) * size)
        for position in range(len(positions)):
            halves = table.reshape(-1, 2, 2**position)
            low, high = halves[:, 0], halves[:, 1]
            table = qml.math.stack([low + high, low - high], 1).reshape(-1)
        kept = np.flatnonzero((to_numpy(table) != 0) | is_trainable(table))
        x, z = flips[kept // size], kept % size

        def embed(strings: IntArray) -> IntArray:
            distinct, index = np.unique(strings, return_inverse=True)
            bits = np.zeros((len(distinct), num_wires), np.uint8)
            bits[:, positions] = unpack(distinct[:, None], len(positions))
            return pack(bits)[index]

        return cls(embed(x), embed(z), times(table[kept], I_POWERS[np.bitwise_count(x & z) & 3]))

    def __len__(self) -> int:
        return len(self.x)

    def scaled(self, factor: Any) -> "Sentence":
        return Sentence(self.x, self.z, times(self.values, factor))

    def merged(self) -> "Sentence":
        """Return the same sum with each word once."""
        keys = as_keys(np.hstack([self.x, self.z]))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return Sentence(self.x[first], self.z[first], sums_by_index(self.values, which, len(first)))

    @staticmethod
    def total(terms: Sequence["Sentence"]) -> "Sentence":
        """Add up sentences that each hold a word only once."""
        if len(terms) == 1:
            return terms[0]
        x, z = np.vstack([term.x for term in terms]), np.vstack([term.z for term in terms])
        return Sentence(x, z, qml.math.concatenate([term.values for term in terms])).merged()

    def __matmul__(self, other: "Sentence") -> "Sentence":
        x, z = self.x[:, None] ^ other.x, self.z[:, None] ^ other.z
        values = times(self.values[:, None], other.values[None])
        shape = len(self) * len(other), self.x.shape[1]
        if not (self._support() & other._support()).any():
            return Sentence(x.reshape(shape), z.reshape(shape), values.reshape(-1))
        powers = weight(self.x & self.z)[:, None] + weight(other.x & other.z) - weight(x & z)
        values = times(values, I_POWERS[(powers + 2 * weight(self.z[:, None] & other.x)) & 3])
        return Sentence(x.reshape(shape), z.reshape(shape), values.reshape(-1)).merged()

    def _support(self) -> IntArray:
        return np.bitwise_or.reduce(self.x | self.z, axis=0)
