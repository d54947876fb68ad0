"""A model: the gates that a chip is believed to run, as plain matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._kernels import small_gates
from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._states.chain import Chain, ChainBuilder, check_bonds


class Generator(NamedTuple):
    """The G of a trained gate exp(-iθG), with its eigenvalues and eigenvectors."""

    matrix: ComplexArray
    values: FloatArray
    vectors: ComplexArray

    @classmethod
    def of(cls, matrix: ComplexArray) -> "Generator":
        matrix = np.ascontiguousarray(matrix, np.complex128)
        return cls(matrix, *np.linalg.eigh(matrix))

    def gate(self, angle: float) -> ComplexArray:
        return (self.vectors * np.exp(-1j * angle * self.values)) @ self.vectors.conj().T


class ModelGate(NamedTuple):
    """A gate on some places among the measured wires: a fixed unitary, or a trained one."""

    places: tuple[int, ...]
    gate: ComplexArray | Generator


@dataclass(frozen=True, eq=False)
class Model:
    """Gates, with one of ``angles`` for each that is trained."""

    num_qubits: int
    steps: Sequence[ModelGate]
    angles: FloatArray
    parameters: Sequence[Any] = ()
    """The user's numbers that the angles were read from."""
    source: Any = None
    """Those in one tensor, which takes their gradient."""

    def then(self, frame: ComplexArray) -> "Model":
        """Return the model with one more unitary on each wire at its end."""
        return replace(
            self, steps=[*self.steps, *(ModelGate((k,), u) for k, u in enumerate(frame))]
        )

    def gates(self) -> Iterator[tuple[tuple[int, ...], ComplexArray, ComplexArray | None]]:
        """Yield each gate's places and unitary, and its generator if it is trained."""
        angles = iter(self.angles.tolist())
        for places, gate in self.steps:
            if isinstance(gate, Generator):
                yield places, gate.gate(next(angles)), gate.matrix
            else:
                yield places, gate, None

    def vector(self) -> ComplexArray:
        """Return the state that the gates make of |0…0⟩."""
        vector = np.eye(1, 2**self.num_qubits, dtype=np.complex128)[0]
        for places, unitary, _ in self.gates():
            apply_gate(unitary, places, vector)
        return vector

    def chain(self) -> Chain:
        """Return the same as a matrix product state."""
        builder = ChainBuilder([np.eye(2)[:1, :, None]] * self.num_qubits)
        for places, unitary, _ in self.gates():
            builder.apply(unitary, places)
            check_bonds("the model's state", builder.bonds, "Use a shallower model.")
        return builder.build()


def apply_gate(matrix: ComplexArray, places: Sequence[int], vectors: ComplexArray) -> ComplexArray:
    """Apply a matrix in place to contiguous rows of amplitudes, and return them."""
    positions = vectors.shape[-1].bit_length() - 2 - np.array(places)
    small_gates.apply(np.ascontiguousarray(matrix, np.complex128), positions, vectors.reshape(-1))
    return vectors
