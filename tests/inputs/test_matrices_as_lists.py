"""Nested lists that may be one observable or several targets."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import assert_close, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = [[0, 1], [1, 0]]


def on_plus(measure, **options):
    return make(lambda: qml.Hadamard(0), measure, wires=1, **options)


def test_shots_needed_names_both_readings():
    with pytest.warns(UserWarning, match=r"2 targets.* one observable.* read as the targets"):
        assert espovm.shots_needed(X, 0.01) == 12_560
    assert espovm.shots_needed(list(np.array(X)), 0.01) == 12_560
    assert espovm.shots_needed(np.array(X), 0.01) == 38_415


def test_tailor_to_names_both_readings():
    with pytest.warns(UserWarning, match=r"2 targets.* one observable.* read as the targets"):
        on_plus(lambda: espovm.shadow(tailor_to=X))()


def test_a_monitor_names_both_readings():
    with pytest.warns(UserWarning, match=r"2 targets.* one observable.* read as the observable"):
        monitor = espovm.Monitor(on_plus(espovm.shadow), {"x": X})
    monitor.step()
    assert monitor.history[0]["value"] == pytest.approx(1, abs=0.2)


def test_lists_with_one_reading_are_silent():
    def shots(asked):
        return espovm.shots_needed(asked, 0.01)

    for observable in ([[1, 2], [2, 1]], [[2, 0], [0, -3]], [[0, 0], [0, 1]]):
        assert shots(observable) == shots({"it": observable}) == shots(np.array(observable))
    states = [[1, 0], [0.6, 0.8]]
    assert shots(states) == shots(dict(enumerate(states)))


def test_a_function_that_takes_one_kind_is_silent():
    def measure():
        return espovm.fidelity([[1, 0], [0, 1]]), espovm.expval(X)

    fidelities, mean = on_plus(measure, shots=None)()
    assert np.allclose([*fidelities, mean], [0.5, 0.5, 1])
    shadow = on_plus(espovm.shadow)()
    assert_close(shadow.fidelity(X)[1], 0.5)
    assert_close(shadow.expval(X), 1)
