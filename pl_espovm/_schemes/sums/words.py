"""The Pauli words of some sums, the bases that are found for them, and which basis reads which."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_espovm._circuits.fixed import diagonalising_gates
from pl_espovm._core.packing import as_keys, unpack
from pl_espovm._kernels import groups, pauli
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.sums.group_bases import Basis, EntangledBasis, LocalBasis

_MOST_MEMBERS = 1 << 21
_BASES_AT_ONCE = 64
_FEW_BASES = 3
_ENTRY_WORDS = 8
"""The words of a†a†aa plus its adjoint."""
_LETTERS = np.frombuffer(b"ZXZY", np.uint8)


class Words:
    """A list of distinct Pauli words without coefficients. It is hashable, to key caches by."""

    def __init__(self, num_qubits: int, x: IntArray, z: IntArray) -> None:
        self.num_qubits, self.x, self.z = num_qubits, x, z
        self._key = num_qubits, x.tobytes(), z.tobytes()

    @classmethod
    def of(cls, quantity: PauliSum) -> "Words":
        return cls(quantity.num_qubits, quantity.x, quantity.z)

    def __len__(self) -> int:
        return len(self.x)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Words) and self._key == other._key


@dataclass(frozen=True, eq=False)
class Terms:
    """All the words of several sums, the weightiest first. Sum k has those in ``places[k]``."""

    words: Words
    places: list[IntArray]

    @classmethod
    def of(cls, sums: Sequence[PauliSum]) -> "Terms":
        x, z = np.vstack([each.x for each in sums]), np.vstack([each.z for each in sums])
        _, first, which = np.unique(as_keys(np.hstack([x, z])), True, True)
        # Words that weigh the same, up to rounding, keep the order in which they were written.
        squares = np.bincount(which, np.concatenate(list(map(unit_squares, sums))))
        order = np.lexsort((first, -squares.astype(np.float32)))
        ends = np.cumsum([len(each.x) for each in sums])
        words = Words(sums[0].num_qubits, x[first[order]], z[first[order]])
        return cls(words, np.split(np.argsort(order)[which], ends[:-1]))

    def squares(self, sums: Sequence[PauliSum]) -> FloatArray:
        """Return how much each word weighs in sums that have these words."""
        each = np.concatenate(list(map(unit_squares, sums)))
        return np.bincount(np.concatenate(self.places), each).astype(float)


def leading_sum(sums: Sequence[PauliSum]) -> int | None:
    """Return which of several sums is the energy, whose precision the others may not spoil.

    It is the first with more words than wires, and at least a tenth as many as the longest. The
    entries of a density matrix have none among them: they are short, and several are the longest.
    """
    lengths = [len(each.x) for each in sums]
    if max(lengths) <= _ENTRY_WORDS and lengths.count(max(lengths)) > 1:
        return None
    least = max(sums[0].num_qubits + 1, max(lengths) / 10)
    return next((k for k, length in enumerate(lengths) if length >= least), None)


def unit(quantity: PauliSum) -> float:
    """Return √Σc², in units of which several sums are weighed against each other."""
    largest = quantity.sizes.max(initial=0.0)
    return float(largest * np.linalg.norm(quantity.sizes / largest)) if largest else 1.0


def unit_squares(quantity: PauliSum) -> FloatArray:
    return np.square(quantity.sizes / unit(quantity))


@functools.lru_cache(maxsize=4)
def local_bases(words: Words, most: int) -> tuple[LocalBasis, ...] | None:
    """Return at most so many bases with no two-qubit gate that read all words, or ``None``."""
    n, found = words.num_qubits, groups.qubit_wise(words.x, words.z, most)
    if len(found) > most:
        return None
    # By weight, a lattice with uneven couplings falls into more bases than its letters need.
    letters = [
        part.any(axis=1) for part in (words.x & ~words.z, words.x & words.z, words.z & ~words.x)
    ]
    order, fewer = np.lexsort(letters), min(len(found) - 1, _FEW_BASES)
    if len(by_letter := groups.qubit_wise(words.x[order], words.z[order], fewer)) <= fewer:
        found = by_letter
    x, z = (unpack(part, n) for part in np.hsplit(found, 2))
    return tuple(LocalBasis(n, row.tobytes().decode()) for row in _LETTERS[x + 2 * z])


@functools.lru_cache(maxsize=4)
def entangled_bases(words: Words, most: int, coupled: bytes) -> tuple[Basis, ...] | None:
    """Return at most so many bases that read all words, with gates between ``coupled`` wires.

    ``coupled`` is the bytes of an n×n matrix. If more bases are needed, the result is ``None``.
    """
    n = words.num_qubits
    found = groups.commuting(words.x, words.z, n, most)
    if len(found) > most:
        return None
    matrix = np.frombuffer(coupled, np.uint8).reshape(n, n)
    return tuple(EntangledBasis(n, diagonalising_gates(rows, matrix)) for rows in found)


@dataclass(frozen=True, eq=False)
class Members:
    """Which basis reads which word. A word may be a member of several bases.

    There is an entry for each such pair, and basis k owns those from ``starts[k]`` to
    ``starts[k + 1]``. The word's value in the outcome p is sign·(-1)^(mask·p).
    """

    num_words: int
    starts: IntArray
    words: IntArray
    masks: IntArray
    signs: FloatArray

    @cached_property
    def bases(self) -> IntArray:
        """The index of each entry's basis."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def spans(self) -> list[slice]:
        """The entries of each basis."""
        return list(map(slice, self.starts[:-1].tolist(), self.starts[1:].tolist()))

    def by_word(self, values: FloatArray) -> FloatArray:
        """Add up the entries' values for each word."""
        return np.bincount(self.words, values, self.num_words).astype(float, copy=False)

    def by_basis(self, values: FloatArray) -> FloatArray:
        """Add up the entries' values for each basis."""
        return np.bincount(self.bases, values, len(self.starts) - 1).astype(float, copy=False)

    def portions(self, shares: FloatArray) -> FloatArray:
        """Return each entry's part of all the shots that read its word."""
        own = shares[self.bases]
        return own / self.by_word(own)[self.words]


@functools.lru_cache(maxsize=4)
def members_of(bases: tuple[Basis, ...], words: Words) -> Members:
    """Find the words that each basis reads. In a very long sum a word keeps its first bases."""
    parts, sizes = [np.empty((0, words.x.shape[1] + 2), np.int64)], [np.zeros(1, np.int64)]
    room = np.full(len(words), max(1, _MOST_MEMBERS // max(len(words), 1)))
    for start in range(0, len(bases), _BASES_AT_ONCE):
        some = np.vstack([basis.words for basis in bases[start : start + _BASES_AT_ONCE]])
        open_ = np.flatnonzero(room > 0)
        starts, found = pauli.measured(words.x[open_], words.z[open_], some, words.num_qubits)
        found[:, -2] = open_[found[:, -2]]
        room -= np.bincount(found[:, -2], minlength=len(room))
        parts.append(found.copy())
        sizes.append(np.diff(starts))
    found, starts = np.vstack(parts), np.cumsum(np.concatenate(sizes))
    return Members(
        len(words), starts, found[:, -2].copy(), found[:, :-2].copy(), found[:, -1].astype(float)
    )
