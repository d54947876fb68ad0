"""Operators that describe a target or an observable are not recorded as gates."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Y, Z

import pl_espovm as espovm
from pl_espovm import targets
from tests.inputs.lopsided import qnode

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "build",
    [
        lambda: targets.stabilizer([X(0), Z(1)]),
        lambda: targets.stabilizer([X(0) @ Z(1), -1 * (-1 * Z(1))]),
        lambda: targets.stabilizer({X(0): 1, Z(1): 1}),
        lambda: targets.stabilizer(word(k) for k, word in enumerate([X, Z])),
        lambda: targets.from_circuit([qml.H(0), qml.S(1)], 2),
        lambda: targets.from_circuit(qml.H(0), 2),
        lambda: targets.from_circuit(qml.tape.QuantumTape([qml.H(0)]), 2),
    ],
)
def test_operators_that_describe_a_target_do_not_run_as_gates(build):
    circuit = qnode(lambda: qml.RY(0.4, 0), lambda: espovm.fidelity(build()), 2)
    assert [op.name for op in circuit.construct((), {}).operations] == ["RY"]
    assert circuit() == pytest.approx((1 + np.sin(0.4)) / 2)


def test_observables_that_are_asked_inside_a_circuit_do_not_run_as_gates(shadow):
    with qml.queuing.AnnotatedQueue() as queue:
        shadow.expval([Z(0), qml.Hamiltonian([1.0], [X(1) @ X(2)])])
        espovm.shots_needed({"a": X(0), "b": Y(0) + Z(1)}, 0.1)
    assert not queue.queue
