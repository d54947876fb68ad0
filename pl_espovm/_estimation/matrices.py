"""Matrices, and their tables of Pauli words as :mod:`pl_espovm._kernels.local` lays them out."""

import numpy as np

from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._states.chain import PAULIS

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


def nearest_state(matrix: ComplexArray) -> ComplexArray:
    """Return the state nearest in Frobenius norm: project the eigenvalues on the simplex."""
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T
