"""Wire orders, labels and subsets, on the fast path and on circuits."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import assert_close, asymmetric, basis, state_of


@pytest.mark.parametrize(
    "device", ["lightning.qubit", "default.qubit", "default.mixed", "default.clifford"]
)
@pytest.mark.parametrize("labels", [[2, 0, 1], None, [1, 2, 0, 7]])
def test_wire_order(make, device, labels):
    circuit = make(
        lambda: qml.X(0), lambda: espovm.fidelity(basis("100"), [0, 1, 2]), device, labels
    )
    assert circuit() == 1


def test_default_wires_are_the_devices_in_its_order(make):
    assert make(lambda: qml.X(0), lambda: espovm.fidelity(basis("010")), wires=[2, 0, 1])() == 1


@pytest.mark.slow
@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
@pytest.mark.parametrize("labels", [["d", 3, "a", 0], [3, 1, 0, 2], [7, 5, 9, 6]])
@pytest.mark.parametrize("declared", [True, False])
def test_any_labelling_and_subset(make, device, labels, declared):
    state = state_of(asymmetric, 4)
    reduced = qml.math.reduce_statevector(state, [3, 0])
    target = np.linalg.eigh(reduced)[1][:, -1]
    circuit = make(
        lambda: asymmetric(wires=labels),
        lambda: (espovm.fidelity(target, [labels[3], labels[0]]), espovm.fidelity(state, labels)),
        device,
        sorted(labels, key=str) if declared else None,
    )
    circuit()
    assert_close(circuit.estimates[0], np.linalg.eigvalsh(reduced)[-1])
    assert_close(circuit.estimates[1], 1)


def test_a_device_without_wires_counts_idle_ones(make):
    assert make(lambda: qml.X(1), lambda: espovm.fidelity(basis("010")), "default.qubit")() == 1


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_a_template_that_reorders_or_skips_wires(make, device):
    def prepare():
        qml.adjoint(qml.AngleEmbedding([0.0, np.pi], ["a", "b"]))
        qml.AngleEmbedding([np.pi], ["e", "f"])

    circuit = make(prepare, lambda: espovm.fidelity(basis("01100"), list("abefg")), device)
    assert circuit() == pytest.approx(1)
