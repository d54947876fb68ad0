"""Problems for a VQE, with a quick exact simulation of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

from benchmarks.hamiltonians import Hamiltonian


@dataclass(frozen=True, eq=False)
class Problem:
    """A Hamiltonian, and an ansatz of CNOTs and of real rotations that have one angle each."""

    hamiltonian: Hamiltonian
    gates: list[tuple[Any, list[int]]]

    @cached_property
    def size(self) -> int:
        return sum(kind.num_params for kind, _ in self.gates)

    def start(self, seed: int) -> np.ndarray:
        """Hartree-Fock for a molecule, and else random angles."""
        angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, self.size)
        return 0 * angles if self.hamiltonian.occupied else angles

    def circuit(self, angles: Any) -> None:
        for wire in np.flatnonzero(self.hamiltonian.occupied).tolist():
            qml.X(wire)
        own = iter(range(self.size))
        for kind, wires in self.gates:
            kind(*(angles[next(own)] for _ in range(kind.num_params)), wires=wires)

    @cached_property
    def _reached(self) -> np.ndarray:
        """The bit strings that the gates can reach: for a molecule, those of its number."""
        strings, occupied = np.arange(2**self.hamiltonian.n), self.hamiltonian.occupied
        return strings[np.bitwise_count(strings) == sum(occupied)] if occupied else strings

    def _cut(self, matrix: Any) -> Any:
        return matrix.real.tocsr()[self._reached][:, self._reached]

    @cached_property
    def _matrices(self) -> list[Any]:
        """A CNOT's matrix, and for a rotation exp(θK/2) its K."""
        wires = range(self.hamiltonian.n)
        return [
            self._cut(2j * kind(0.0, own).generator().sparse_matrix(wires))
            if kind.num_params
            else self._cut(kind(own).sparse_matrix(wires))
            for kind, own in self.gates
        ]

    @cached_property
    def _matrix(self) -> Any:
        return self._cut(self.hamiltonian.matrix)

    def _columns(self, angles: np.ndarray, orders: int) -> np.ndarray:
        """Return the state, then its first derivatives, and so on up to ``orders``."""
        own = self.hamiltonian
        columns = np.zeros((len(self._reached), 1 + orders * self.size))
        columns[:, 0] = own.hartree_fock[self._reached] if own.occupied else self._reached == 0
        k = 0
        for (kind, _), matrix in zip(self.gates, self._matrices, strict=True):
            if not kind.num_params:
                columns = matrix @ columns
                continue
            rows = np.flatnonzero(np.diff(matrix.indptr))
            partners, signs = matrix.indices, matrix.data[:, None]
            turned = np.sin(angles[k] / 2) * signs * columns[partners]
            columns[rows] = np.cos(angles[k] / 2) * columns[rows] + turned
            moved = columns[:, 0]
            for order in range(orders):
                columns[:, 1 + order * self.size + k] = moved = matrix @ moved / 2
            k += 1
        return columns

    def state(self, angles: np.ndarray) -> np.ndarray:
        state = np.zeros(2**self.hamiltonian.n)
        state[self._reached] = self._columns(angles, 0)[:, 0]
        return state

    def energy(self, angles: np.ndarray) -> float:
        state = self._columns(angles, 0)[:, 0]
        return state @ self._matrix @ state

    def gradient(self, angles: np.ndarray) -> np.ndarray:
        columns = self._columns(angles, 1)
        return 2 * self._matrix @ columns[:, 0] @ columns[:, 1:]

    def derivatives(self, angles: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the energy, and its slope and curvature in each angle."""
        state, first, second = np.split(self._columns(angles, 2), [1, 1 + self.size], axis=1)
        image = self._matrix @ state[:, 0]
        bends = np.einsum("xk,xk->k", first, self._matrix @ first) + image @ second
        return image @ state[:, 0], 2 * image @ first, 2 * bends

    def lowest(self, start: np.ndarray) -> float:
        """The energy at which exact gradients end."""
        return minimize(self.energy, start, jac=self.gradient, method="BFGS").fun


def singles_and_doubles(hamiltonian: Hamiltonian) -> Problem:
    singles, doubles = qml.qchem.excitations(sum(hamiltonian.occupied), hamiltonian.n)
    gates = [(qml.DoubleExcitation, wires) for wires in doubles]
    return Problem(hamiltonian, gates + [(qml.SingleExcitation, wires) for wires in singles])


def hardware_efficient(hamiltonian: Hamiltonian, depth: int) -> Problem:
    turns = [(qml.RY, [wire]) for wire in range(hamiltonian.n)]
    pairs = [[k, k + 1] for first in (0, 1) for k in range(first, hamiltonian.n - 1, 2)]
    return Problem(hamiltonian, (turns + [(qml.CNOT, pair) for pair in pairs]) * depth + turns)
