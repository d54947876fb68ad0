"""What ``estimates`` holds after a call: whose call it was, and how it is indexed."""

import pickle
import threading

import numpy as np
import pandas as pd
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import make


def turn(angle):
    qml.RY(angle, 0)


def energy():
    return espovm.expval(qml.Z(0) + qml.X(0))


def in_a_new_thread(function):
    found = []
    thread = threading.Thread(target=lambda: found.append(function()))
    thread.start()
    thread.join()
    return found[0]


def test_a_new_thread_reads_the_latest_call_and_not_that_of_a_thread_that_ended():
    qnode = make(turn, lambda: espovm.expval(qml.Z(0)), wires=1, shots=None)
    for angle in (0.5, 1.0, 1.5):
        in_a_new_thread(lambda: qnode(3.0))
        qnode(angle)
        assert in_a_new_thread(lambda: float(qnode.estimates)) == pytest.approx(np.cos(angle))


@pytest.fixture(params=[tuple, list])
def alone(request):
    return lambda **options: make(turn, lambda: request.param([energy()]), wires=1, **options)


def test_a_tuple_of_one_is_indexed_as_its_result_is(alone):
    qnode = alone()
    (value,) = qnode(0.7)
    (estimate,) = qnode.estimates
    assert isinstance(estimate, espovm.Estimate)
    assert estimate is qnode.estimates[0] is qnode.estimates[-1]
    assert float(estimate) == value == float(pickle.loads(pickle.dumps(qnode.estimates))[0])
    with pytest.raises(IndexError):
        qnode.estimates[1]


def test_a_tuple_of_one_serves_as_the_estimate_too(alone):
    qnode, bare = alone(), make(turn, energy, wires=1)
    qnode(0.7), bare(0.7)
    for use in (
        float,
        repr,
        lambda e: (isinstance(e, espovm.Estimate), e.value, e.stderr, e.interval(), f"{e:.2f}"),
        lambda e: repr([1 - 2 * e, e * e, np.sqrt(e), np.ones(2) * e, np.mean([e, e])]),
        lambda e: np.array([e, e], float).tolist(),
        lambda e: pd.DataFrame([e, e]).to_dict(),
        lambda e: pd.DataFrame({"energy": [e, e]}).astype(float).to_dict(),
    ):
        assert use(qnode.estimates) == use(bare.estimates)
    assert (qnode.estimates - qnode.estimates[0]).stderr == (bare.estimates - bare.estimates).stderr


def test_a_tuple_of_one_with_a_shot_vector(alone):
    qnode = alone(shots=(1000, 2000))
    for (value,), estimates in zip(qnode(0.7), qnode.estimates, strict=True):
        assert float(estimates[0]) == float(estimates) == value


def test_a_tuple_of_one_with_broadcasting(alone):
    qnode = alone()
    (values,) = qnode(np.array([0.1, 0.7, 2.0]))
    assert [float(qnode.estimates[0][k]) for k in range(3)] == values.tolist()
    assert np.array(qnode.estimates, float).tolist() == values.tolist()


def test_a_tuple_of_one_under_a_transform(alone):
    qnode = qml.transforms.cancel_inverses(alone())
    assert qnode(0.7)[0] == float(qnode.estimates[0]) == float(qnode.estimates)


def test_a_tuple_of_one_list():
    qnode = make(turn, lambda: (espovm.expval([qml.Z(0), qml.X(0)]),), wires=1)
    assert qnode(0.7)[0].tolist() == qnode.estimates[0].value.tolist()
