"""Targets from circuits with transforms, measurements, resets and odd angles."""

import numpy as np
import pennylane as qml
import pytest
import stim
import torch
from pennylane import X
from qiskit import QuantumCircuit
from qiskit.quantum_info import StabilizerState

import pl_espovm as espovm
from pl_espovm import targets
from tests.inputs.lopsided import LOPSIDED, changed, fidelity, lopsided_in_qiskit, qnode

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def flip_first():
    X(0)
    return qml.expval(X(0))


def test_a_qnode_is_the_state_that_its_transforms_make():
    plain = qml.QNode(flip_first, qml.device("default.qubit", wires=2))
    swapped = qml.map_wires(plain, {0: 1, 1: 0})
    decorated = qml.map_wires(qnode(lambda: X(0), espovm.shadow, 2, 10), {0: 1, 1: 0})
    for target in (targets.from_circuit(swapped, 2), swapped, decorated):
        assert fidelity([0, 1, 0, 0], target, 2) == pytest.approx(1)
    diagonal = qml.transforms.diagonalize_measurements(plain)
    assert fidelity([0, 0, 1, 0], targets.from_circuit(diagonal, 2), 2) == pytest.approx(1)


def test_a_transform_that_adds_noise_is_left_out_with_a_warning():
    plain = qml.QNode(flip_first, qml.device("default.mixed", wires=2))
    with pytest.warns(UserWarning, match="insert leaves no single pure state"):
        target = targets.from_circuit(qml.noise.insert(plain, qml.BitFlip, 0.1), 2)
    assert fidelity([0, 0, 1, 0], target, 2) == pytest.approx(1)


def test_small_rotations_and_first_resets_count():
    circuit = QuantumCircuit(1)
    circuit.ry(2e-4, 0)
    assert fidelity([0, 1], targets.from_qiskit(circuit), 1) == pytest.approx(1e-8)
    state = np.kron([1, 1], [1, 1j]) / 2
    assert fidelity(state, stim.Circuit("RX 0\nRY 1"), 2) == pytest.approx(1)


def test_final_measurements_are_ignored():
    circuit = changed(lambda c: c.measure_all())
    for target in (targets.from_circuit(qml.from_qiskit(circuit), 3), targets.from_qiskit(circuit)):
        assert fidelity(LOPSIDED, target) == pytest.approx(1)
    assert fidelity(LOPSIDED, stim.Circuit("R 0 1\nX 0\nM 0\nH 1\nCX 1 2\nM 1 2")) == pytest.approx(
        1
    )
    assert fidelity(LOPSIDED, StabilizerState(lopsided_in_qiskit())) == pytest.approx(1)


@pytest.mark.parametrize(
    "circuit",
    [
        lambda: qml.cond(qml.measure(0), X)(1),
        lambda: qml.measure(0, reset=True),
        lambda: qml.measure(0, postselect=1),
        stim.Circuit("H 0\nM 0\nCX rec[-1] 1"),
        stim.Circuit("H 0\nM 0\nH 0 1"),
        stim.Circuit("H 0 1\nR 0"),
        stim.Circuit("H 0 1\nX_ERROR(0.1) 0"),
        stim.Circuit("H 0 1\nHERALDED_ERASE(0.1) 0"),
    ],
)
def test_a_measurement_that_changes_the_state_is_refused(circuit):
    with pytest.raises(ValueError, match="a target is pure"):
        espovm.fidelity(targets.from_circuit(circuit, 2) if callable(circuit) else circuit)


@pytest.mark.parametrize(
    "gate",
    [
        lambda: qml.RY(np.nan, 0),
        lambda: qml.RY(torch.tensor(np.inf, requires_grad=True), 0),
        lambda: qml.QubitUnitary(np.full((2, 2), np.nan), 0),
        lambda: qml.pow(X(0), np.nan),
    ],
)
def test_a_target_whose_circuit_holds_nan_names_the_gate(gate):
    with pytest.raises(ValueError, match=r"(RY|QubitUnitary|PauliX).* on the wires \[0\] .*NaN"):
        targets.from_circuit(gate, 40)


def test_autograd_follows_a_target_at_a_clifford_angle():
    def loss(angle):
        return fidelity([1, 0], targets.from_circuit(lambda: qml.RY(angle, 0), 1), 1)

    assert qml.grad(loss)(qml.numpy.array(np.pi / 2)) == pytest.approx(-0.5)
