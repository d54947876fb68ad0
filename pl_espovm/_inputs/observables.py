"""Turning what the user passes into a quantity."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import torch

from pl_espovm._core.errors import MAX_MATRIX_QUBITS, MAX_PAULI_TERMS, MAX_VECTOR_QUBITS, check_size
from pl_espovm._core.packing import as_keys, pack, unpack, weight
from pl_espovm._inputs.arrays import (
    check_not_traced,
    is_trainable,
    to_complex_tensor,
    to_numpy,
)
from pl_espovm._kernels.bits import I_POWERS, IntArray
from pl_espovm._quantities.base import Quantity
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.target import Target

_Index = dict[Hashable, int]

_ROUNDING = 1e-14
_HERMITIAN_TOLERANCE = 1e-6
_FEWER_TERMS = "Write it as a short sum of Pauli words, or as a projector on all measured wires."


def _check_shape(shape: tuple[int, ...]) -> int:
    """Return the number of qubits of a vector of this shape."""
    if len(shape) == 2 and shape[0] == shape[1] > 1:
        raise ValueError(
            f"the target has shape {shape}, like a density matrix, but a target is a pure state. "
            "Pass its amplitudes, or use expval(qml.Hermitian(matrix, wires)) for tr(ρσ)."
        )
    if len(shape) != 1 or shape[0] < 2 or shape[0] & (shape[0] - 1):
        raise ValueError(
            f"the target has shape {shape}. Pass a flat vector of 2ⁿ amplitudes, "
            "or a state from espovm.targets."
        )
    num_qubits = shape[0].bit_length() - 1
    remedy = "Use targets.sparse or targets.stabilizer, which need no vector."
    check_size("the target", num_qubits, MAX_VECTOR_QUBITS, "qubits", remedy)
    return num_qubits


def dense_target(amplitudes: Any) -> DenseTarget:
    """Return a flat vector of amplitudes as a target."""
    _check_shape(
        tuple(amplitudes.shape if hasattr(amplitudes, "shape") else to_numpy(amplitudes).shape)
    )
    source = amplitudes.clone() if is_trainable(amplitudes) else None
    free_phases = source is not None and source.is_complex()
    return DenseTarget(np.array(to_numpy(amplitudes), np.complex128), source, free_phases)


def _source(values: torch.Tensor) -> torch.Tensor | None:
    return values if values.requires_grad else None


def as_target(target: Any, num_wires: int | None = None) -> Target:
    """Return ``target`` as a target, which must have ``num_wires`` qubits if that is given."""
    if isinstance(target, qml.operation.Operator):
        raise TypeError(f"the target {target} is an operator. Use expval for an observable.")
    if hasattr(target, "edges"):
        raise TypeError("the target is a graph. Pass espovm.targets.graph(graph) for its state.")
    result = target if isinstance(target, Target) else dense_target(target)
    size = result.num_qubits
    if num_wires is not None and size != num_wires:
        remedy = (
            f"Pass wires= to choose {size} of them." if size < num_wires else "Measure them all."
        )
        raise ValueError(
            f"the target has {size} qubits but {num_wires} wires are measured. {remedy}"
        )
    return result


def check_operator(observable: Any) -> None:
    """Refuse anything but a single PennyLane operator."""
    if not isinstance(observable, qml.operation.Operator):
        check_not_traced(observable)
        raise TypeError(
            f"the observable is a {type(observable).__name__}, not a PennyLane operator. "
            "Wrap a matrix in qml.Hermitian(matrix, wires)."
        )


def as_observable(observable: Any, wires: Sequence[Hashable]) -> Quantity:
    """Return a Hermitian PennyLane operator as a quantity on the measured ``wires``."""
    if isinstance(observable, qml.pauli.PauliWord | qml.pauli.PauliSentence):
        observable = observable.operation()
    check_operator(observable)
    index = {wire: k for k, wire in enumerate(wires)}
    if missing := [wire for wire in observable.wires if wire not in index]:
        raise ValueError(
            f"the observable acts on the wires {missing}, which are not among the measured wires "
            f"{list(wires)}. Measure them too."
        )
    weights, parts, sentences, one_block = [], [], [], False
    with qml.QueuingManager.stop_recording():
        for factor, term in _summands(observable, 1.0):
            spans = len(term.wires) == len(wires)
            if isinstance(term, qml.Projector) and spans:
                weights.append(to_complex_tensor(factor))
                parts.append(_projector_target(term, wires))
            else:
                sentences.append(_sentence(term, index).times(factor))
                one_block |= isinstance(term, qml.Hermitian) and spans
    quantities: list[Quantity] = list(parts)
    if sentences:
        total = _Sentence.add(sentences)
        values = _real(total.values, observable)
        if not values.requires_grad:
            kept = (values.abs() > _ROUNDING * values.abs().sum() / max(len(values), 1)).numpy()
            total, values = _Sentence(total.x[kept], total.z[kept], total.values), values[kept]
        paulis = PauliSum(
            len(wires), total.x, total.z, to_numpy(values), one_block, _source(values)
        )
        if not parts:
            return paulis
        weights.append(to_complex_tensor(1.0))
        quantities.append(paulis)
    if isinstance(observable, qml.Projector):
        return quantities[0]
    factors = _real(torch.stack(weights), observable)
    return Combination(to_numpy(factors), quantities, _source(factors))


def _real(values: torch.Tensor, observable: Any) -> torch.Tensor:
    numbers = to_numpy(values)
    if not np.isfinite(numbers).all():
        raise ValueError(f"the observable {observable.name} holds NaN or infinity. Check its data.")
    imaginary = np.abs(numbers.imag).max(initial=0.0)
    if imaginary > _HERMITIAN_TOLERANCE * np.abs(numbers).max(initial=0.0):
        raise ValueError(
            f"the observable {observable.name} is not Hermitian: a coefficient has the imaginary "
            f"part {imaginary:.3g}. Measure its Hermitian part, (O + O†)/2."
        )
    return values.real.clone()


def _projector_target(projector: Any, wires: Sequence[Hashable]) -> Target:
    state, n = projector.data[0], len(wires)
    order = [projector.wires.index(wire) for wire in wires]
    if len(state) == n:
        support = pack(to_numpy(state)[order])[None]
        return SparseTarget(n, support, np.ones(1, np.complex128), "projector")
    state = state if isinstance(state, torch.Tensor) else to_numpy(state)
    return dense_target(qml.math.transpose(state.reshape([2] * n), order).reshape(-1))


def _is_plain_pauli(op: Any) -> bool:
    """Say whether ``op.pauli_rep`` can be trusted: it is cached, and tensors change in place."""
    return op.pauli_rep is not None and all(isinstance(d, int | float | complex) for d in op.data)


def _summands(op: Any, factor: Any) -> Iterator[tuple[Any, Any]]:
    if _is_plain_pauli(op):
        yield factor, op
    elif isinstance(op, qml.ops.LinearCombination):
        for coefficient, term in zip(*op.terms(), strict=True):
            yield from _summands(term, _product(factor, coefficient))
    elif isinstance(op, qml.ops.Sum):
        for term in op.operands:
            yield from _summands(term, factor)
    elif isinstance(op, qml.ops.SProd):
        yield from _summands(op.base, _product(factor, op.scalar))
    else:
        yield factor, op


def _product(left: Any, right: Any) -> Any:
    if np.ndim(to_numpy(right)):
        raise ValueError(f"the coefficient {right} is not one number. Measure each value apart.")
    if is_trainable(left) or is_trainable(right):
        return to_complex_tensor(left) * to_complex_tensor(right)
    return complex(to_numpy(left)) * complex(to_numpy(right))


@dataclass(frozen=True)
class _Sentence:
    """Distinct Pauli words with complex coefficients."""

    x: IntArray
    z: IntArray
    values: torch.Tensor

    def times(self, factor: Any) -> "_Sentence":
        return _Sentence(self.x, self.z, self.values * factor)

    def merged(self) -> "_Sentence":
        keys = as_keys(np.hstack([self.x, self.z]))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        values = self.values.new_zeros(len(first)).index_add(0, torch.as_tensor(which), self.values)
        return _Sentence(self.x[first], self.z[first], values)

    @staticmethod
    def add(terms: Sequence["_Sentence"]) -> "_Sentence":
        if len(terms) == 1:
            return terms[0]
        x, z = np.vstack([term.x for term in terms]), np.vstack([term.z for term in terms])
        return _Sentence(x, z, torch.cat([term.values for term in terms])).merged()

    def __matmul__(self, other: "_Sentence") -> "_Sentence":
        _check_terms(len(self.x) * len(other.x) * self.x.shape[1])
        x, z = self.x[:, None] ^ other.x, self.z[:, None] ^ other.z
        powers = weight(self.x & self.z)[:, None] + weight(other.x & other.z) - weight(x & z)
        phases = torch.from_numpy(I_POWERS[(powers + 2 * weight(self.z[:, None] & other.x)) & 3])
        values = (torch.outer(self.values, other.values) * phases).ravel()
        shape = len(values), self.x.shape[1]
        return _Sentence(x.reshape(shape), z.reshape(shape), values).merged()


def _check_terms(count: int) -> None:
    check_size("the observable", count, MAX_PAULI_TERMS, "Pauli terms", _FEWER_TERMS)


def _sentence(op: Any, index: _Index) -> _Sentence:
    if _is_plain_pauli(op):
        x, z = np.zeros((2, len(op.pauli_rep), len(index)), np.uint8)
        for row, word in enumerate(op.pauli_rep):
            for wire, letter in word.items():
                x[row, index[wire]], z[row, index[wire]] = letter in "XY", letter in "YZ"
        return _Sentence(pack(x), pack(z), to_complex_tensor(list(op.pauli_rep.values())))
    if isinstance(op, qml.ops.Sum | qml.ops.SProd):
        return _Sentence.add([_sentence(term, index).times(c) for c, term in _summands(op, 1.0)])
    if isinstance(op, qml.ops.Prod):
        return functools.reduce(_Sentence.__matmul__, (_sentence(f, index) for f in op.operands))
    return _decompose(*_entries(op), [index[wire] for wire in op.wires], len(index))


def _entries(op: Any) -> tuple[IntArray, IntArray, torch.Tensor]:
    """Return the rows, columns and values of the entries of an operator's matrix."""
    if isinstance(op, qml.SparseHamiltonian | qml.ops.qubit.BasisStateProjector):
        _check_terms(2 ** len(op.wires))
        sparse = op.sparse_matrix().tocoo()
        rows, columns = sparse.row.astype(np.int64), sparse.col.astype(np.int64)
        return rows, columns, to_complex_tensor(sparse.data)
    what = f"the matrix of {op.name}"
    check_size(what, len(op.wires), MAX_MATRIX_QUBITS, "qubits", _FEWER_TERMS)
    if not op.has_matrix:
        raise ValueError(f"{op.name} has no matrix, so it is no observable. Pass a Hermitian one.")
    matrix = to_complex_tensor(op.data[0] if isinstance(op, qml.Hermitian) else op.matrix())
    if matrix.ndim != 2:
        raise ValueError(f"{what} has shape {tuple(matrix.shape)}. Measure each matrix apart.")
    rows, columns = np.nonzero((to_numpy(matrix) != 0) | matrix.requires_grad)
    return rows, columns, matrix[torch.from_numpy(rows), torch.from_numpy(columns)]


def _decompose(
    rows: IntArray, columns: IntArray, entries: torch.Tensor, positions: list[int], num_wires: int
) -> _Sentence:
    """Expand a matrix M in Pauli words, by tr(M·XˣZᶻ) = Σᵧ (-1)^(z·y) M[y, y ⊕ x]."""
    size = 2 ** len(positions)
    flips, which = np.unique(np.append(rows ^ columns, 0), return_inverse=True)
    _check_terms(len(flips) * size)
    where = torch.from_numpy(which[:-1] * size + rows)
    table = entries.new_zeros(len(flips) * size).index_add(0, where, entries / size)
    for position in range(len(positions)):
        low, high = table.reshape(-1, 2, 2**position).unbind(1)
        table = torch.stack([low + high, low - high], 1).ravel()
    x, z = np.repeat(flips, size), np.tile(np.arange(size), len(flips))
    kept = (to_numpy(table) != 0) | table.requires_grad
    x, z = x[kept], z[kept]
    values = table[kept] * torch.from_numpy(I_POWERS[np.bitwise_count(x & z) & 3])

    def embed(strings: IntArray) -> IntArray:
        distinct, index = np.unique(strings, return_inverse=True)
        bits = np.zeros((len(distinct), num_wires), np.uint8)
        bits[:, positions] = unpack(distinct[:, None], len(positions))
        return pack(bits)[index]

    return _Sentence(embed(x), embed(z), values)
