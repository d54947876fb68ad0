"""A parameter that is NaN or infinite is refused before any shot."""

import re

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.gradients import leaf
from tests.pennylane.pairs import PAIR, pair
from tests.qnodes import make


@pytest.mark.parametrize("value", [np.nan, np.inf, leaf(np.nan), qml.numpy.array([0.1, np.nan])])
@pytest.mark.parametrize("options", [{}, {"shots": None}, {"sampler": "circuits"}])
def test_a_diverged_parameter_is_refused_before_any_shot(value, options):
    circuit = pair(lambda x: (qml.RY(x, 0), qml.CNOT([0, 1])), "lightning.qubit", **options)
    with qml.Tracker(circuit.device) as tracker, pytest.raises(ValueError, match=r"RY on the.*NaN"):
        circuit(value)
    assert not tracker.totals


@pytest.mark.parametrize(
    "gate",
    [
        lambda: qml.RY(np.nan, 0),
        lambda: qml.pow(qml.X(0), np.nan),
        lambda: qml.evolve(np.nan * qml.X(0), 0.3),
        lambda: qml.BasicEntanglerLayers([[0.1, np.inf]], [0, 1]),
    ],
)
def test_a_diverged_parameter_is_refused_wherever_it_stands(gate):
    circuit = make(gate, espovm.shadow, wires=2)
    tape = qml.tape.QuantumScript([gate()], [espovm.shadow([0, 1])], shots=100)
    monitor = espovm.Monitor(circuit, {"pair": PAIR})
    for run in (circuit, espovm.plan(circuit), monitor.step, lambda: espovm.shadow_tapes(tape)):
        with pytest.raises(ValueError, match=f"{re.escape(gate().name)} on the wires.*NaN"):
            run()
