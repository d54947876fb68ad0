"""Pauli sums on four wires that tests of energies share."""

import functools

import numpy as np
import pennylane as qml


@functools.cache
def hydrogen():
    """H₂ at 2.1 Å, whose 14 words fall in 5 qubit-wise groups or 2 commuting ones."""
    atoms = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 4.0]]))
    return qml.qchem.molecular_hamiltonian(atoms)[0]


@functools.cache
def dense_sum():
    """Sixty words on four wires, whose groups overlap a lot."""
    rng = np.random.default_rng(0)
    words = [
        qml.pauli.PauliWord({k: "IXYZ"[index >> 2 * k & 3] for k in range(4)})
        for index in 1 + rng.permutation(255)[:60]
    ]
    return qml.Hamiltonian(rng.normal(size=60) ** 3 / 50, [word.operation() for word in words])
