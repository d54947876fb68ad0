"""A call never gets the answer to what an earlier call asked."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import make


def asked(*measures, shots=None, wires=2):
    """The results of one QNode that returns each of these in turn, on the state |10⟩."""
    turns = iter(measures)
    circuit = make(lambda: qml.X(0), lambda: next(turns)(), wires=wires, shots=shots)
    return [circuit() for _ in measures]


def test_a_target_that_changes_in_place():
    vector = np.array([0, 0, 1.0, 0])

    def measure():
        vector[:] = vector[::-1]
        return espovm.fidelity(vector)

    assert asked(measure, measure, measure) == [0, 1, 0]


def test_the_wires_of_a_target():
    target = espovm.targets.sparse({"10": 1})
    assert asked(lambda: espovm.fidelity(target), lambda: espovm.fidelity(target, [1, 0])) == [1, 0]


def test_coefficients_that_change_by_little():
    terms = [(1.0, 0), (1 + 1e-13, 0), (1 + 1e-13, 1)]
    measures = [lambda c=c, wire=wire: espovm.expval(c * qml.Z(wire)) for c, wire in terms]
    assert asked(*measures) == [-1, -1 - 1e-13, 1 + 1e-13]


def test_mitigation():
    noise = espovm.MeasurementNoise(readout=0.25)
    measures = (lambda: espovm.expval(qml.Z(0)), lambda: espovm.expval(qml.Z(0), mitigate=noise))
    assert asked(*measures, shots=100) == pytest.approx([-1, -2])


def test_the_wires_of_a_device_that_has_none():
    circuit = make(lambda wires: [qml.X(wire) for wire in wires], espovm.shadow, "default.qubit")
    assert [circuit(wires).wires for wires in ("a", "ab")] == [("a",), ("a", "b")]
