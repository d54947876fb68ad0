"""Qiskit's states and circuits as targets, and its order of qubits."""

import re

import numpy as np
import pennylane as qml
import pytest
from pennylane import X
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Pauli, PauliList, Statevector

import pl_espovm as espovm
from pl_espovm import targets
from tests.inputs.lopsided import (
    LOPSIDED,
    changed,
    fidelity,
    lopsided_in_qiskit,
    qnode,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", [Statevector, DensityMatrix])
def test_a_qiskit_array_is_read_as_it_is_stored_with_a_warning(kind):
    state = kind(lopsided_in_qiskit())
    with pytest.warns(UserWarning, match=r"targets\.from_qiskit"):
        assert fidelity(LOPSIDED, state) == pytest.approx(0.25)
    assert fidelity(LOPSIDED, targets.from_qiskit(state)) == pytest.approx(1)
    assert fidelity(np.eye(8)[2], kind.from_label("010")) == pytest.approx(1)


def test_qiskit_paulis_are_read_as_they_print_with_a_warning():
    paulis = PauliList(["-IIZ", "XXI", "ZZI"])
    with pytest.warns(UserWarning, match=r"targets\.from_qiskit"):
        assert fidelity(LOPSIDED, targets.stabilizer(paulis)) == pytest.approx(0.25)
    assert fidelity(LOPSIDED, targets.from_qiskit(paulis)) == pytest.approx(1)
    assert repr(targets.stabilizer([Pauli("XX"), Pauli("ZZ")])) == "stabilizer(2)"


def test_from_qiskit_keeps_a_wide_clifford_circuit_as_generators():
    circuit = QuantumCircuit(80)
    circuit.h(0)
    circuit.cx(0, range(1, 80))
    circuit.x(0)
    circuit.measure_all()

    def prepare():
        qml.H(0)
        for wire in range(1, 80):
            qml.CNOT([0, wire])
        X(0)

    target = targets.from_qiskit(circuit)
    assert qnode(prepare, lambda: espovm.fidelity(target), 80, None, "default.clifford")() == 1


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (changed(lambda c: c.rx(Parameter("t"), 0)), "free parameters ['t']"),
        (changed(lambda c: c.rx(np.nan, 0)), "the gate rx on the qubits [0]"),
        (changed(lambda c: c.reset(1)), "holds reset on the qubits [1]"),
        (changed(lambda c: c.initialize([0, 1], 1)), "holds reset on the qubits [1]"),
        (changed(lambda c: (c.measure_all(), c.h(2))), "holds h on the qubits [2]"),
        (Statevector([1, 0, 0]), "is not on qubits"),
        (DensityMatrix(np.eye(2) / 2), "not that of a pure state"),
        (LOPSIDED, "wrap an array in a Statevector"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_from_qiskit_refuses_what_is_no_pure_state(thing, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        targets.from_qiskit(thing)


def test_a_transpiled_circuit_whose_qubits_have_moved():
    options = {"basis_gates": ["h", "x", "cx"], "coupling_map": [[0, 1], [1, 2], [2, 1], [1, 0]]}
    kept = transpile(lopsided_in_qiskit(), initial_layout=[0, 1, 2], **options)
    assert fidelity(LOPSIDED, kept) == pytest.approx(1)
    moved = transpile(lopsided_in_qiskit(), initial_layout=[2, 0, 1], **options)
    with pytest.warns(UserWarning, match="transpiler has moved"):
        assert fidelity(LOPSIDED, moved) == pytest.approx(0.25)
