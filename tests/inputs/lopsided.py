"""States that change when their wires are reordered, and QNodes that measure them."""

import numpy as np
import pennylane as qml
from pennylane import X
from qiskit import QuantumCircuit

import pl_espovm as espovm

LOPSIDED = np.array([0, 0, 0, 0, 1, 0, 0, 1]) / np.sqrt(2)


PATH = np.array([1, 1, 1, 1, 1, -1, -1, 1]) / np.sqrt(8)
"""The graph state of a path whose middle is the first qubit."""


def lopsided(wires=(0, 1, 2)):
    X(wires[0])
    qml.H(wires[1])
    qml.CNOT([wires[1], wires[2]])


def lopsided_in_qiskit():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.h(1)
    circuit.cx(1, 2)
    return circuit


def changed(change):
    circuit = lopsided_in_qiskit()
    change(circuit)
    return circuit


def qnode(prepare, measure, wires=3, shots=None, device="default.qubit", **options):
    def circuit():
        prepare()
        return measure()

    plain = qml.QNode(circuit, qml.device(device, wires=wires), shots=shots)
    return espovm.with_shadows(plain, seed=1, **options)


def fidelity(state, target, wires=3):
    labels = range(wires) if isinstance(wires, int) else wires
    return qnode(lambda: qml.StatePrep(state, labels), lambda: espovm.fidelity(target), wires)()


def assert_close(estimate, exact):
    assert abs(float(estimate) - exact) < 5 * float(estimate.stderr) < 0.5
