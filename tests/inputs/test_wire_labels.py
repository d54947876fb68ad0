"""Wire labels from arrays and sets, and targets whose wires are in another order."""

import re

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import X, Y, Z

import pl_espovm as espovm
from pl_espovm import targets
from tests.inputs.lopsided import (
    LOPSIDED,
    PATH,
    assert_close,
    fidelity,
    lopsided,
    qnode,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


ARRAYS = [qml.numpy.array([0, 1, 2]), torch.arange(3), np.arange(3)]


@pytest.mark.slow
@pytest.mark.parametrize("w", ARRAYS, ids=["autograd", "torch", "numpy"])
@pytest.mark.parametrize("on_device", ["none", "count", "array"])
def test_entries_of_an_array_are_the_wires_that_they_print_as(w, on_device):
    wires = {"none": None, "count": 3, "array": w}[on_device]

    def measure():
        return espovm.fidelity(LOPSIDED, wires=w), espovm.expval(Z(w[0]) @ X(w[1]) @ X(2))

    assert qnode(lambda: lopsided(w), measure, wires)() == pytest.approx((1, -1))
    for sampler in ("auto", "circuits"):
        options = {"sampler": sampler, "shots_per_setting": 10}
        collect = qnode(lambda: lopsided(w), espovm.shadow, wires, 600, **options)
        taken = collect()
        assert repr(taken.wires) == "(0, 1, 2)"
        assert_close(taken.fidelity(LOPSIDED), 1)
    assert repr(espovm.plan(collect)().wires) == "(0, 1, 2)"


@pytest.mark.parametrize("w", ARRAYS, ids=["autograd", "torch", "numpy"])
def test_entries_of_an_array_name_wires_in_targets_noise_and_files(w, shadow, tmp_path):
    for target in (
        targets.from_circuit(lambda: lopsided(w), 3),
        targets.from_circuit(lopsided, w),
        targets.stabilizer([-Z(w[0]), X(w[1]) @ X(w[2]), Z(w[1]) @ Z(2)]),
    ):
        assert fidelity(LOPSIDED, target) == pytest.approx(1)
    assert fidelity(PATH, targets.graph([(w[0], w[2]), (w[0], w[1])])) == pytest.approx(1)

    keyed = espovm.MeasurementNoise({(w[1], 2): 0.1}, readout={w[0]: 0.1, 1: 0.2})
    plain = espovm.MeasurementNoise({(1, 2): 0.1}, readout={0: 0.1, 1: 0.2})
    values = [float(shadow.fidelity(LOPSIDED, mitigate=noise)) for noise in (keyed, plain)]
    assert values[0] == values[1]

    qnode(lopsided, lambda: espovm.shadow([w[2], w[0]]), shots=100)().save(tmp_path / "s")
    assert repr(espovm.load(tmp_path / "s").wires) == "(2, 0)"


def test_two_labels_for_one_wire_are_multiplied_as_one_wire(shadow):
    first, second = torch.tensor(0), torch.tensor(0)
    assert float(shadow.expval(-1j * (X(first) @ Y(second)))) == float(shadow.expval(Z(0)))


def test_a_set_of_wires_warns_unless_it_is_in_order():
    espovm.shadow({0, 1})
    with pytest.warns(UserWarning, match="wires is a set, which has no order"):
        espovm.shadow({"a", "b"})


@pytest.mark.parametrize(
    "build",
    [
        lambda wires: targets.graph([("c", "a"), ("a", "b")], wires),
        lambda wires: targets.stabilizer(
            [X("c") @ Z("a"), X("a") @ Z("b") @ Z("c"), X("b") @ Z("a")], wires
        ),
        lambda wires: targets.from_circuit(
            lambda: qml.StatePrep(PATH, list("abc")), wires or list("cab")
        ),
    ],
    ids=["graph", "stabilizer", "circuit"],
)
def test_labels_in_another_order_meet_the_wires_by_place_with_a_warning(build):
    abc, advice = list("abc"), re.escape("wires=['a', 'b', 'c']")
    with pytest.warns(UserWarning, match=advice):
        assert fidelity(PATH, build(None), abc) == pytest.approx(0.25)
    assert fidelity(PATH, build(abc), abc) == pytest.approx(1)
    collect = qnode(lambda: qml.StatePrep(PATH, abc), espovm.shadow, abc, 500)
    with pytest.warns(UserWarning, match=advice):
        collect().fidelity(build(None))
    with pytest.warns(UserWarning, match=advice):
        espovm.Monitor(collect, {"path": build(None)}).step()


def test_an_order_that_changes_nothing_gives_no_warning():
    assert fidelity(PATH, targets.graph({"a": ["c", "b"]}), list("abc")) == pytest.approx(1)


def test_an_operator_without_labels_is_refused_where_its_wires_are_in_doubt():
    matrix = np.diag([1, 1, -1, -1])
    named = qnode(lambda: X("a"), espovm.shadow, ["a", "b"], 200)()
    assert float(named.expval(matrix)) == pytest.approx(-1)
    with pytest.raises(ValueError, match="could be the wire k or the k-th"):
        qnode(lambda: X(0), espovm.shadow, [1, 0], 200)().expval(matrix)
