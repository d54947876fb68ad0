"""Each input that is too large is refused in a few lines. The benchmark times the same cases."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from benchmarks.refusals import CASES, JOBS
from pl_espovm._pennylane.shift_count import fewest_shifts
from tests.gradients import leaf

SLOW = ("default.tensor", "bond of 512", "MiB of metadata", "`gradient_shots`", "100,000 nodes")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * any(part in name for part in SLOW))
        for name in CASES
    ],
)
def test_a_size_past_a_limit_is_refused(name):
    call = CASES[name]()
    with pytest.raises(ValueError, match=r"and the limit is|no gradient can be") as caught:
        call()
    assert len(str(caught.value)) < 400


@pytest.mark.parametrize("as_called", [False, True])
@pytest.mark.parametrize(
    ("angles", "shots"), [pytest.param(5001, 100, marks=pytest.mark.slow), (200, 2**16)]
)
def test_a_plan_leaves_out_the_price_of_a_gradient_past_a_limit(angles, shots, as_called):
    qnode = qml.set_shots(JOBS["5,001 angles"].plain(), shots)
    qnode = espovm.with_shadows(qnode, ensemble="clifford", shots_per_setting=1)
    experiment = espovm.plan(qnode, as_called=as_called)(leaf(np.zeros(angles)))
    assert sum(experiment.shots) == shots
    with pytest.raises(ValueError, match="too many shifts or circuits"):
        experiment.cost(gradient=True)


def test_a_plan_for_export_is_not_bound_by_its_simulator():
    assert sum(JOBS["`default.mixed`, 1 of 15 wires"].on("plan")().shots) == 1000


@pytest.mark.parametrize("wires", [[0], [1], [2], [3], None])
def test_shifts_are_counted_as_pennylane_makes_them(wires):
    gates = [
        qml.Rot(0.1, 0.2, 0.3, 0),
        qml.CRX(0.4, [0, 1]),
        qml.RY(0.5, 0),
        qml.SingleExcitation(0.6, [1, 2]),
        qml.IsingXX(0.7, [3, 4]),
    ]
    tape = qml.tape.QuantumScript(gates, [qml.probs(wires)])
    assert fewest_shifts(tape, by_rule=True) == len(qml.gradients.param_shift(tape)[0])
