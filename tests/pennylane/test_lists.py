"""A list of observables or of targets gives one array."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.gradients import leaf
from tests.qnodes import make

ANGLE = 0.7
VALUES = np.array([np.cos(ANGLE), np.sin(ANGLE), 2 * np.cos(ANGLE)])
SLOPES = np.array([-np.sin(ANGLE), np.cos(ANGLE), -2 * np.sin(ANGLE)])


def turn(angle):
    qml.RY(angle, 0)


def observables():
    return espovm.expval([qml.Z(0), qml.X(0), 2 * qml.Z(0)])


def exact(measure=observables, **options):
    return make(turn, measure, wires=1, shots=None, **options)


def test_values_and_estimates_are_arrays():
    qnode = exact()
    assert qnode(ANGLE) == pytest.approx(VALUES)
    assert qnode.estimates.value.numpy() == pytest.approx(VALUES)
    assert float(qnode.estimates[1]) == pytest.approx(VALUES[1])


@pytest.mark.parametrize(
    "targets",
    [[[1, 0], [0, 1]], [np.array([1, 0]), np.array([0, 1])], (torch.eye(2)[0], [0, 1])],
)
def test_a_list_of_targets(targets):
    chances = np.cos(ANGLE / 2) ** 2, np.sin(ANGLE / 2) ** 2
    assert exact(lambda: espovm.fidelity(targets))(ANGLE) == pytest.approx(chances)


@pytest.mark.parametrize(
    ("measure", "rows"),
    [
        (espovm.fidelity, [[1, 0], [0, 0]]),
        (espovm.fidelity, list(np.diag([1, 0]))),
        (espovm.fidelity, [[1, 0]]),
        (espovm.expval, [[1, 0], [0, 0]]),
    ],
)
def test_the_rows_of_a_matrix_stay_one_question(rows, measure):
    value = exact(lambda: measure(rows))(ANGLE)
    assert (value.shape, value) == ((), pytest.approx(np.cos(ANGLE / 2) ** 2))


def test_a_list_of_one_keeps_its_axis():
    qnode = exact(lambda: espovm.expval([qml.Z(0)]))
    assert qnode(ANGLE).shape == qnode.estimates.shape == (1,)


def test_beside_other_measurements_in_a_dict():
    qnode = exact(lambda: {"list": observables(), "own": qml.probs(0)})
    result = qnode(ANGLE)
    assert result["list"] == pytest.approx(VALUES)
    assert result["own"].shape == (2,)
    assert (qnode.estimates[0].shape, qnode.estimates[1]) == ((3,), None)


def test_broadcasting_and_shot_vectors():
    qnode = make(turn, observables, wires=1, shots=(4000, 2000))
    results = qnode(np.array([ANGLE, 0.0]))
    assert [result.shape for result in results] == [(2, 3)] * 2
    assert np.array([row.value for row in qnode.estimates[1]]) == pytest.approx(results[1])


def test_every_way_to_differentiate():
    jacobians = [
        torch.autograd.functional.jacobian(exact(), leaf(ANGLE)),
        qml.jacobian(exact())(qml.numpy.array(ANGLE)),
        jax.jit(jax.jacobian(exact()))(ANGLE),
        qml.gradients.param_shift(exact())(qml.numpy.array(ANGLE)),
        espovm.gradient(exact())(leaf(ANGLE)).value,
    ]
    for found in jacobians:
        assert found.tolist() == pytest.approx(SLOPES, abs=1e-6)


def test_the_lists_axis_comes_before_the_arguments():
    qnode = make(lambda x: turn(x[0] + 2 * x[1]), observables, wires=1, shots=None)
    wanted = np.outer(SLOPES, [1, 2])
    assert espovm.gradient(qnode)(leaf([ANGLE, 0])).value.numpy() == pytest.approx(wanted)
    assert qml.gradients.param_shift(qnode)(qml.numpy.array([ANGLE, 0])) == pytest.approx(wanted)


def test_entries_know_their_covariance():
    qnode = make(turn, observables, wires=1)
    qnode(ANGLE)
    covariance = qnode.estimates.covariance.numpy()
    assert np.diag(covariance) == pytest.approx(qnode.estimates.stderr.numpy() ** 2)
    assert covariance[0, 2] == pytest.approx(2 * covariance[0, 0], rel=0.02)


def test_the_plain_transform_gives_an_array_too():
    def circuit():
        qml.X(0)
        return espovm.fidelity([[1, 0], [0, 1]])

    qnode = qml.QNode(circuit, qml.device("default.qubit", wires=1), shots=100)
    assert espovm.shadow_tapes(qnode, seed=1)() == pytest.approx(np.array([0, 1]))
