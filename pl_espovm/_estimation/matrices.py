"""Matrices, and their tables of Pauli words as :mod:`pl_espovm._kernels.local` lays them out."""

from dataclasses import dataclass

import numpy as np

from pl_espovm._core.packing import unpack
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.combination import Combination
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import PAULIS
from pl_espovm._states.state import PureState

_ENTRIES = PAULIS.reshape(4, 4)
"""I, X, Y and Z, each as one row."""


def _on_each_wire(factor: ComplexArray, table: ComplexArray | FloatArray, k: int) -> ComplexArray:
    # Each product moves the first wire to the end, so k of them restore the order.
    result = np.asarray(table, np.complex128)
    for _ in range(k):
        result = result.reshape(4, -1).T @ factor
    return result


def matrix_of(table: FloatArray) -> ComplexArray:
    """Return Σ table[P]·P/2ᵏ."""
    k = len(table).bit_length() // 2
    entries = _on_each_wire(_ENTRIES / 2, table, k).reshape([2] * 2 * k)
    return entries.transpose(*range(0, 2 * k, 2), *range(1, 2 * k, 2)).reshape(2**k, 2**k)


def table_of(matrix: ComplexArray) -> FloatArray:
    """Return tr(matrix·P) for every word of a Hermitian matrix."""
    k = len(matrix).bit_length() - 1
    entries = matrix.reshape([2] * 2 * k).transpose(np.arange(2 * k).reshape(2, k).T.ravel())
    return _on_each_wire(_ENTRIES.conj().T, entries, k).real.ravel().copy()


def _places(x: IntArray, z: IntArray, k: int) -> IntArray:
    """Return where each word on k wires stands in a table."""
    digits = unpack(x, k) ^ (3 * unpack(z, k))
    return digits @ 4 ** np.arange(k)[::-1]


def table_of_quantity(quantity: Quantity) -> FloatArray:
    """Return tr(OP) for every word."""
    if isinstance(quantity, Combination):
        pairs = zip(quantity.weights, quantity.parts, strict=True)
        return sum((w * table_of_quantity(part) for w, part in pairs), np.zeros(1))
    if isinstance(quantity, Target):
        vector = quantity.vector()
        return table_of(np.outer(vector, vector.conj()))
    assert isinstance(quantity, PauliSum)
    k, table = quantity.num_qubits, np.zeros(4**quantity.num_qubits)
    table[0], table[_places(quantity.x, quantity.z, k)] = quantity.trace_mean, quantity.values
    return 2**k * table


@dataclass(frozen=True, eq=False)
class TableDensity:
    """The operator with this table, for gradients with respect to what is asked of it."""

    table: FloatArray

    def apply(self, vector: ComplexArray) -> ComplexArray:
        return matrix_of(self.table) @ vector

    def fidelity(self, target: PureState) -> float:
        vector = target.vector()
        return float(np.vdot(vector, self.apply(vector)).real)

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        return self.table[_places(x, z, len(self.table).bit_length() // 2)]


def nearest_state(matrix: ComplexArray) -> ComplexArray:
    """Return the state nearest in Frobenius norm: project the eigenvalues on the simplex."""
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T
