"""``estimates`` under transforms that make one result of several evaluations."""

import autograd
import jax
import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.gradients import leaf
from tests.qnodes import assert_calibrated, make

SCALES, WEIGHTS = [1, 3, 5], np.array([15 / 8, -5 / 4, 3 / 8])


def turn(angle):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])


def bell():
    return espovm.fidelity(espovm.targets.ghz(2))


def extrapolated(qnode, extrapolate=qml.noise.richardson_extrapolate):
    return qml.noise.mitigate_with_zne(qnode, SCALES, qml.noise.fold_global, extrapolate)


@qml.transform
def twice(tape, combine):
    return [tape, tape.copy()], lambda results: combine(*results)


@pytest.mark.slow
def test_an_extrapolation_weighs_the_errors_of_its_runs():
    qnode, plain = extrapolated(make(turn, bell, wires=2)), make(turn, bell, wires=2)
    value, runs = qnode(1.0), plain(np.ones(3))
    errors = np.array([float(each.stderr) for each in plain.estimates])
    assert value == pytest.approx(WEIGHTS @ runs) == float(qnode.estimates)
    assert float(qnode.estimates.stderr) == pytest.approx(np.linalg.norm(WEIGHTS * errors))


@pytest.mark.slow
def test_a_nonlinear_combination_has_an_honest_error_bar():
    qnode = twice(make(turn, bell, wires=2, shots=400), lambda a, b: a * b)
    estimates = [(qnode(1.0), qnode.estimates)[1] for _ in range(300)]
    assert_calibrated(estimates, ((1 + np.sin(1)) / 2) ** 2, slack=1.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda qnode: qnode(leaf(1.0)).item(),
        lambda qnode: autograd.value_and_grad(qnode)(qml.numpy.array(1.0))[0],
        lambda qnode: jax.value_and_grad(qnode)(1.0)[0],
        lambda qnode: jax.jit(qnode)(1.0),
    ],
)
def test_every_interface_has_the_error_bar(call):
    qnode, plain = (extrapolated(make(turn, bell, wires=2)) for _ in range(2))
    assert float(call(qnode)) == pytest.approx(float(qnode.estimates), abs=1e-4)
    plain(1.0)
    assert float(qnode.estimates.stderr) == pytest.approx(float(plain.estimates.stderr), rel=0.1)


@pytest.mark.slow
def test_batched_inputs_keep_each_rows_estimate():
    def measure():
        return espovm.expval([qml.Z(0), qml.X(0) @ qml.X(1)]), qml.expval(qml.Z(1))

    angles = np.array([0.3, 0.3, 2.0])
    qnode = qml.batch_input(make(turn, measure, wires=2), argnum=0)
    values, _ = qnode(qml.numpy.array(angles, requires_grad=False))
    estimates, own = qnode.estimates
    assert own is None
    assert estimates.value.numpy() == pytest.approx(np.array(values))
    exact = np.column_stack([np.cos(angles), np.sin(angles)])
    assert (abs(estimates.value.numpy() - exact) < 5 * estimates.stderr.numpy()).all()
    assert 0 < estimates.stderr.min() < estimates.stderr.max() < 0.03


def test_what_is_mixed_with_pennylanes_own_shots_has_no_error_bar():
    plain = make(turn, lambda: (bell(), qml.expval(qml.Z(0))), wires=2)
    qnode = twice(plain, lambda a, b: (a[0] + b[0], a[0] + b[1]))
    qnode(1.0)
    assert [each is None for each in qnode.estimates] == [False, True]


def test_post_processing_in_torch():
    qnode = twice(make(turn, bell, wires=2), lambda *results: torch.stack(results).mean())
    assert qnode(leaf(1.0)).item() == pytest.approx(float(qnode.estimates))


def in_place(first, second):
    first += second
    return first


@pytest.mark.parametrize(
    "combine", [in_place, lambda *results: 10 + jax.numpy.array(results, "float32").sum()]
)
def test_sums_in_place_and_in_single_precision(combine):
    qnode, plain = (twice(make(turn, bell, wires=2), each) for each in (combine, np.add))
    angle = torch.tensor(1.0, dtype=torch.float64) if combine is in_place else 1.0
    assert float(qnode(angle)) == pytest.approx(float(qnode.estimates))
    plain(1.0)
    assert float(qnode.estimates.stderr) == pytest.approx(float(plain.estimates.stderr), rel=1e-3)


def test_weights_that_change_after_the_call_leave_no_estimate():
    weights = [1.0, 1.0]
    qnode = twice(make(turn, bell, wires=2), lambda *results: np.dot(weights, results))
    qnode(1.0)
    weights[0] = 0.1
    assert qnode.estimates is None


@pytest.mark.parametrize(
    ("other", "number"),
    [
        (qml.counts, lambda counts: counts["00"] / sum(counts.values())),
        (qml.sample, np.mean),
        (espovm.shadow, lambda shadow: float(shadow.expval(qml.Z(0)))),
    ],
)
def test_what_is_mixed_with_other_data_has_no_error_bar(other, number):
    plain = make(turn, lambda: (bell(), other()), wires=2)
    qnode = twice(plain, lambda a, b: a[0] + number(b[1]))
    qnode(1.0)
    assert qnode.estimates is None


def test_a_transform_of_the_gates_alone_leaves_the_estimates_as_they_are():
    plain = make(turn, lambda: (bell(), espovm.shadow(), qml.counts()), wires=2)
    qnode = qml.transforms.cancel_inverses(plain)
    assert qnode(1.0)[0] == float(qnode.estimates[0])
    assert qnode.estimates[1:] == (None, None)
    rows = qml.transforms.cancel_inverses(make(turn, bell, wires=2))
    assert list(rows(np.ones(2))) == [float(each) for each in rows.estimates]
    assert isinstance(rows.estimates, list)
