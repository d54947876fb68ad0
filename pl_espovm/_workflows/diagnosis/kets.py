"""A pure state under operators on single qubits, as a vector or as a chain."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self

import numpy as np

from pl_espovm._core.errors import check_size
from pl_espovm._core.packing import pack
from pl_espovm._kernels.bits import ByteArray, ComplexArray
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._quantities.mps_target import MOST_TABLED_QUBITS, MpsTarget
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import PAULIS, Array, ChainBuilder
from pl_espovm._states.chain_tangents import along
from pl_espovm._states.dense_state import DenseState
from pl_espovm._states.mps_state import MpsState
from pl_espovm._states.state import State

_MOST_DENSE_QUBITS = 20
_NUMBERS_AT_ONCE = 1 << 22


class Ket(ABC):
    """A state that need not be of unit length."""

    @abstractmethod
    def after(self, matrices: Mapping[int, Array]) -> Self:
        """Return the state with a 2×2 matrix applied to each of some qubits."""

    @abstractmethod
    def _crossings(self, bra: Self) -> Array:
        """Return ⟨bra|(|s⟩⟨t|)|self⟩ on each qubit, shape ``(n, 2, 2)``."""

    def paulis(self, bra: Self) -> ComplexArray:
        """Return ⟨bra|P|self⟩ for the identity, and then for X, Y and Z on each qubit in turn."""
        found = np.einsum("kst,pst->kp", self._crossings(bra), PAULIS)
        return np.append(found[0, 0], found[:, 1:])

    @abstractmethod
    def either_bit(self, bits: ByteArray) -> Array:
        """Return √2ⁿ times the amplitude of each string, with each qubit's bit set to 0 and to 1.

        The shape is ``(n, strings, 2)``.
        """

    @abstractmethod
    def target(self) -> Target:
        """Return it as a target. It must be of unit length."""

    @abstractmethod
    def state(self) -> State:
        """Return it as a state to draw outcomes from."""


class _VectorKet(Ket):
    def __init__(self, vector: Array) -> None:
        self._vector = vector

    def after(self, matrices: Mapping[int, Array]) -> Self:
        vector = self._vector
        for qubit, matrix in matrices.items():
            vector = np.einsum("st,atb->asb", matrix, vector.reshape(2**qubit, 2, -1)).ravel()
        return type(self)(vector)

    def _crossings(self, bra: Self) -> Array:
        left, right = bra._vector.conj(), self._vector
        shapes = ((2**qubit, 2, -1) for qubit in range(len(right).bit_length() - 1))
        return np.array([np.einsum("asb,atb", left.reshape(s), right.reshape(s)) for s in shapes])

    def either_bit(self, bits: ByteArray) -> Array:
        strings, masks = pack(bits)[:, 0], 1 << np.arange(bits.shape[1])[::-1, None]
        indices = np.stack([strings & ~masks, strings | masks], axis=2)
        return self._vector[indices] * len(self._vector) ** 0.5

    def target(self) -> Target:
        return DenseTarget(self._vector.astype(np.complex128))

    def state(self) -> State:
        return DenseState(self._vector[None])


class _ChainKet(Ket):
    def __init__(self, tensors: list[Array]) -> None:
        self._tensors = tensors

    def after(self, matrices: Mapping[int, Array]) -> Self:
        placed = enumerate(self._tensors)
        return type(self)([matrices[k] @ t if k in matrices else t for k, t in placed])

    def _crossings(self, bra: Self) -> Array:
        pairs = [(a.conj(), b) for a, b in zip(bra._tensors, self._tensors, strict=True)]
        edge, halves, found = np.ones((1, 1)), [], []
        for left, right in pairs:
            halves.append(np.tensordot(edge, right, 1))
            edge = np.tensordot(left, halves[-1], ([0, 1], [0, 1]))
        edge = np.ones((1, 1))
        for (left, right), half in zip(pairs[::-1], halves[::-1], strict=True):
            closed = left @ edge
            found.append(np.einsum("asb,atb", closed, half))
            edge = np.tensordot(closed, right, ([1, 2], [1, 2]))
        return np.array(found[::-1])

    def either_bit(self, bits: ByteArray) -> Array:
        tensors = [2**0.5 * tensor for tensor in self._tensors]
        found = np.empty((*bits.T.shape, 2), np.complex128)
        step = max(1, _NUMBERS_AT_ONCE // sum(map(len, tensors)))
        for part in (slice(start, start + step) for start in range(0, len(bits), step)):
            columns = bits[part].T
            rights = along([tensor.T for tensor in tensors[::-1]], columns[::-1])[-2::-1]
            ends = zip(along(tensors[:-1], columns[:-1]), tensors, rights, strict=True)
            for k, (left, tensor, right) in enumerate(ends):
                found[k, part] = np.einsum("xsb,xb->xs", np.tensordot(left, tensor, 1), right)
        return found

    def target(self) -> Target:
        return MpsTarget(ChainBuilder.of(self._tensors).build())

    def state(self) -> State:
        return MpsState(ChainBuilder.of(self._tensors).build(), range(len(self._tensors)))


def ket_of(target: Target) -> Ket:
    """Return a target in the form that is cheaper to work on."""
    n = target.num_qubits
    if n > MOST_TABLED_QUBITS and (chain := target.chain()) is not None:
        return _ChainKet(list(chain.tensors))
    remedy = "Pass it as targets.mps or targets.stabilizer."
    check_size("a dense target to diagnose", n, _MOST_DENSE_QUBITS, "qubits", remedy)
    return _VectorKet(target.vector())
