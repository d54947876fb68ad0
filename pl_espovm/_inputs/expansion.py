"""Expanding a PennyLane operator in Pauli words, once it is known that the result will fit."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_espovm._core.errors import MAX_MATRIX_QUBITS, MAX_PAULI_TERMS, check_size
from pl_espovm._core.packing import num_words
from pl_espovm._core.tensors import is_trainable
from pl_espovm._inputs import arrays
from pl_espovm._inputs.sentences import Sentence, pauli_words
from pl_espovm._kernels.bits import IntArray

_FEWER_TERMS = "Write it as a short sum of Pauli words, or as one projector on all measured wires."
_CHEAP_TERMS = 1 << 12
"""A matrix with at most this many words is expanded at once, to count them exactly."""


class Term(NamedTuple):
    """One summand: a number, times an operator or a ``PauliSentence``."""

    factor: Any
    operator: Any


class _Pending(NamedTuple):
    """A Pauli sum that is not built yet, with a bound on its size to check first."""

    most_terms: int
    bits: int
    """A mask of the X and Z bits that its words may set. With k of them it has at most 2ᵏ words."""
    build: Callable[[], Sentence]

    @classmethod
    def ready(cls, sentence: Sentence) -> "_Pending":
        used = np.hstack([np.bitwise_or.reduce(part, axis=0) for part in (sentence.x, sentence.z)])
        return cls(len(sentence), int.from_bytes(used.tobytes(), "little"), lambda: sentence)


@dataclass(frozen=True)
class Expander:
    """Expands operators on ``num_wires`` measured wires. ``index`` gives each label's place."""

    index: Mapping[Hashable, int]
    num_wires: int

    @functools.cached_property
    def _labels_are_distinct(self) -> bool:
        return len(set(self.index.values())) == len(self.index)

    def _words(self, op: Any) -> Any:
        """Return ``op.pauli_rep`` if it can be trusted: it is cached, and tensors can change."""
        if isinstance(op, qml.pauli.PauliSentence):
            return op
        words = pauli_words(op)
        if words is None or not arrays.are_plain_numbers(words.values()):
            return None
        # PennyLane has multiplied the factors of two labels for one wire as if they commuted.
        return words if self._labels_are_distinct or len(op.wires) <= 1 else None

    def summands(self, op: Any, factor: Any = 1.0) -> Iterator[Term]:
        """Open sums and scalar multiples, as far as they are not plain Pauli sums."""
        if (words := self._words(op)) is not None:
            yield Term(factor, words)
        elif isinstance(op, qml.ops.LinearCombination):
            for number, term in zip(*op.terms(), strict=True):
                yield from self.summands(term, arrays.times(factor, arrays.coefficient(number)))
        elif isinstance(op, qml.ops.Sum):
            for term in op.operands:
                yield from self.summands(term, factor)
        elif isinstance(op, qml.ops.SProd):
            yield from self.summands(op.base, arrays.times(factor, arrays.coefficient(op.scalar)))
        else:
            yield Term(factor, op)

    def expand(self, terms: Sequence[Term]) -> Sentence:
        """Return the sum of the terms, with each word once."""
        return self._sum(terms).build()

    def _check(self, count: int) -> None:
        limit = MAX_PAULI_TERMS // num_words(self.num_wires)
        check_size("the observable", count, limit, "Pauli terms", _FEWER_TERMS)

    def _sum(self, terms: Sequence[Term]) -> _Pending:
        paulis, parts = [], []
        for factor, op in terms:
            if (words := self._words(op)) is not None:
                paulis.append(Term(factor, words))
            else:
                parts.append((factor, self._product_or_matrix(op)))
        if paulis or not parts:
            parts.append((1.0, _Pending.ready(self._pauli_sum(paulis))))
        bits = functools.reduce(int.__or__, (part.bits for _, part in parts))
        count = min(sum(part.most_terms for _, part in parts), 2 ** bits.bit_count())
        self._check(count)

        def build() -> Sentence:
            sentences, held = [], 0
            for factor, part in parts:
                sentences.append(part.build().scaled(factor))
                held += len(sentences[-1])
                if held > MAX_PAULI_TERMS:
                    sentences, held = [Sentence.total(sentences)], 0
            return Sentence.total(sentences)

        return _Pending(count, bits, build)

    def _pauli_sum(self, terms: Sequence[Term]) -> Sentence:
        words = [word for term in terms for word in term.operator]
        values = arrays.stacked([value for term in terms for value in term.operator.values()])
        owners = np.repeat(np.arange(len(terms)), [len(term.operator) for term in terms] or 0)
        values = arrays.times(values, arrays.stacked([term.factor for term in terms])[owners])
        sentence = Sentence.of_words(words, values, self.index, self.num_wires)
        return sentence if len(terms) == 1 and self._labels_are_distinct else sentence.merged()

    def _product_or_matrix(self, op: Any) -> _Pending:
        if not isinstance(op, qml.ops.Prod | qml.ops.ChangeOpBasis):
            return self._matrix(op)
        factors = [self._sum(list(self.summands(factor))) for factor in op.operands]
        count, largest, bits = 1, 1, 0
        for factor in factors:
            bits |= factor.bits
            largest = max(largest, count * factor.most_terms)
            count = min(count * factor.most_terms, 2 ** bits.bit_count())
        self._check(largest)
        sentences = (factor.build() for factor in factors)
        return _Pending(count, bits, lambda: functools.reduce(Sentence.__matmul__, sentences))

    def _matrix(self, op: Any) -> _Pending:
        positions = [self.index[wire] for wire in op.wires]
        if len(set(positions)) < len(positions):
            raise ValueError(f"{op.name} acts on one wire twice. Give it distinct wires.")
        rows, columns, entries = self._entries(op)
        flips = np.zeros(2 ** len(positions), bool)
        flips[rows ^ columns] = flips[0] = True
        count = int(flips.sum()) * len(flips)
        self._check(count)
        build = functools.partial(
            Sentence.of_matrix, rows, columns, entries, positions, self.num_wires
        )
        if count <= _CHEAP_TERMS:
            return _Pending.ready(build())
        x_bits = sum(1 << (self.num_wires - 1 - position) for position in positions)
        z_bits = x_bits << 64 * num_words(self.num_wires)
        return _Pending(count, z_bits | (x_bits if count > len(flips) else 0), build)

    def _entries(self, op: Any) -> tuple[IntArray, IntArray, Any]:
        """Return the rows, columns and values of the entries of an operator's matrix."""
        if isinstance(op, qml.SparseHamiltonian) or is_basis_projector(op):
            self._check(2 ** len(op.wires))
            sparse = op.sparse_matrix().tocoo()
            rows, columns = sparse.row.astype(np.int64), sparse.col.astype(np.int64)
            return rows, columns, arrays.to_complex(sparse.data)
        what = f"the matrix of {op.name}"
        check_size(what, len(op.wires), MAX_MATRIX_QUBITS, "qubits", _FEWER_TERMS)
        if not op.has_matrix:
            raise ValueError(
                f"{op.name} has no matrix, so it is no observable. Pass a Hermitian one."
            )
        matrix = arrays.to_complex(op.data[0] if isinstance(op, qml.Hermitian) else op.matrix())
        if matrix.ndim != 2:
            raise ValueError(f"{what} has shape {tuple(matrix.shape)}. Measure each matrix apart.")
        rows, columns = np.nonzero((arrays.to_numpy(matrix) != 0) | is_trainable(matrix))
        return rows, columns, matrix[rows, columns]


def is_basis_projector(op: Any) -> bool:
    """Say whether ``op`` is a projector that was given bits, not amplitudes."""
    return isinstance(op, qml.Projector) and len(op.data[0]) == len(op.wires)
