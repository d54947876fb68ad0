"""Each of PennyLane's gates gives a right gradient with shots, or a refusal."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.pennylane.gates import CHANNELS, GATES, NOTHING_TO_TRAIN, STATES, exported
from tests.qnodes import make
from tests.reference import random_state

EVERY = GATES | STATES | CHANNELS
REFUSED = {"MPSPrep", "QubitDensityMatrix"}
NOT_IN_PENNYLANE = {"QubitChannel", "SumOfSlatersPrep"}
"""PennyLane itself cannot make these with a trained parameter, or cannot run them."""
NOT_WITH_AUTOGRAD = {"ControlledQubitUnitary"}
NOT_WITH_TORCH = {"BlockEncode"}
REPEATS = 16


def circuits(name):
    """The fidelity after the gate: as a function that makes shadow QNodes, and from the state."""
    n = max(2, *(wire + 1 for wire in EVERY[name](np.float64(0.7)).wires), 0)
    device, target = "default.mixed" if name in CHANNELS else "default.qubit", random_state(n, 1)

    def prepare(x):
        if name not in STATES and name != "QubitDensityMatrix":
            for wire in range(n):
                qml.Rot(0.3 + wire, 1.1 + 0.4 * wire, 0.5, wire)
            qml.CNOT([0, 1])
        EVERY[name](x)

    @qml.qnode(qml.device(device, wires=n))
    def exact(x):
        prepare(np.float64(x))
        return qml.expval(qml.Hermitian(np.outer(target, target.conj()), range(n)))

    return lambda shots: make(prepare, lambda: espovm.fidelity(target), device, n, shots), exact


def difference(exact, x, h=1e-5):
    """One-sided, so that it serves a rate of 0."""
    return (4 * exact(x + h) - exact(x + 2 * h) - 3 * exact(x)) / (2 * h)


def torch_slope(circuit, x):
    x = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(circuit(x), x)[0].item()


def autograd_slope(circuit, x):
    return qml.grad(circuit)(qml.numpy.array(x))


def test_every_gate_that_pennylane_exports_is_listed():
    assert exported() - set(EVERY) - NOTHING_TO_TRAIN == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(EVERY) - REFUSED - NOT_IN_PENNYLANE))
def test_exact_gradients_at_zero_where_decompositions_are_singular(name):
    circuit, exact = circuits(name)
    x = 0.3 if name == "MultiplexerStatePreparation" else 0.0  # PennyLane cannot run it at 0.
    slope = autograd_slope if name in NOT_WITH_TORCH else torch_slope
    assert slope(circuit(None), x) == pytest.approx(difference(exact, x), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(EVERY) - REFUSED - NOT_IN_PENNYLANE))
def test_gradients_with_shots(name):
    circuit, exact = circuits(name)
    if name in NOT_WITH_AUTOGRAD:
        sampled = circuit(2000)
        slopes = [torch_slope(sampled, 0.7) for _ in range(REPEATS)]
    else:
        sampled = circuit([2000] * REPEATS)
        slopes = qml.jacobian(lambda x: qml.math.stack(sampled(x)))(qml.numpy.array(0.7))
    stderr = np.std(slopes, ddof=1) / np.sqrt(REPEATS)
    assert stderr < 0.02
    assert abs(np.mean(slopes) - difference(exact, 0.7)) <= 5 * stderr + 1e-7


@pytest.mark.parametrize("name", sorted(REFUSED | NOT_WITH_TORCH))
def test_a_refusal_names_the_gate_and_leaves_the_value(name):
    circuit, exact = circuits(name)
    value = circuit(None)(torch.tensor(0.7, dtype=torch.float64, requires_grad=True))
    assert value.item() == pytest.approx(exact(0.7))
    with pytest.raises(ValueError, match=f"{name} on the wires"):
        value.backward()
