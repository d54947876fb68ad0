"""Gates and channels with no shift rule of their own get a right derivative, or a refusal."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from tests.gradients import leaf
from tests.pennylane.pairs import damped, exponential, pair, trotter
from tests.qnodes import assert_mean, make
from tests.reference import random_state


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prepare", "x", "slope"),
    [(trotter, 0.7, -0.122), (damped, 0.3, -0.607), (exponential, 0.7, 0.439)],
)
def test_a_gate_with_no_shift_rule(prepare, x, slope):
    exact, sampled, x = pair(prepare, shots=None), pair(prepare, shots=20_000), leaf(x)
    assert torch.autograd.grad(exact(x), x)[0] == pytest.approx(slope, abs=5e-4)
    assert_mean([torch.autograd.grad(sampled(x), x)[0] for _ in range(20)], slope)
    for argument in (x, qml.numpy.array(x.item())):
        assert qml.gradients.param_shift(exact)(argument).item() == pytest.approx(slope, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("angles", [(0.0, 0.0, 0.0), (0.4, 0.0, 0.0), (0.4, 0.3, -0.3)], ids=str)
@pytest.mark.parametrize("controls", [[0], [0, 1]], ids=str)
@pytest.mark.parametrize(
    "gate",
    [
        lambda x: qml.U3(*x, 2),
        lambda x: qml.U2(*x[1:], 2),
        lambda x: qml.Rot(*x, 2),
        lambda x: qml.adjoint(qml.U3(*x, 2)),
        lambda x: qml.RX(x[0], 2) @ qml.PhaseShift(x[1], 2),
        lambda x: qml.SpecialUnitary(x, 2),
        lambda x: qml.ArbitraryUnitary(x, [2]),
    ],
)
def test_a_controlled_gate_whose_phase_is_zero_for_now(gate, controls, angles):
    def prepare(x):
        qml.StatePrep(random_state(3, 0), range(3))
        qml.ctrl(gate(x), controls)

    target, x = random_state(3, 1), torch.tensor(angles, dtype=torch.float64, requires_grad=True)
    circuit = make(prepare, lambda: espovm.fidelity(target), "default.qubit", 3, shots=None)
    steps = 1e-4 * np.eye(3)
    slopes = [(circuit(angles + step) - circuit(angles - step)) / 2e-4 for step in steps]
    assert torch.autograd.grad(circuit(x), x)[0].numpy() == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.999])
def test_a_rate_near_the_end_of_its_range(rate):
    slope = qml.grad(pair(damped, shots=None))(qml.numpy.array(rate))
    assert slope == pytest.approx(-0.32 - 0.24 / np.sqrt(1 - rate), rel=1e-5)


def test_a_rate_whose_slope_is_infinite_is_refused():
    with pytest.raises(ValueError, match=r"AmplitudeDamping on the wires \[1\].*infinite"):
        pair(damped)(leaf(1.0)).backward()


def test_the_rate_of_a_noise_transform_below_the_decorator():
    def circuit():
        qml.X(0)
        return espovm.fidelity([0, 1])

    rate = leaf(0.3)
    plain = qml.QNode(circuit, qml.device("default.mixed", wires=1))
    espovm.with_shadows(qml.noise.insert(plain, qml.AmplitudeDamping, rate))().backward()
    assert rate.grad == pytest.approx(-1)


def test_second_derivatives_are_right_or_refused():
    exact, h = pair(trotter, shots=None, qnode={"max_diff": 2}), 1e-3
    curvature = (exact(0.7 + h) - 2 * exact(0.7) + exact(0.7 - h)) / h**2
    assert torch.autograd.functional.hessian(exact, leaf()) == pytest.approx(curvature, abs=1e-5)
    with pytest.raises(ValueError, match=r"AmplitudeDamping.*second derivative"):
        torch.autograd.functional.hessian(pair(damped, qnode={"max_diff": 2}), leaf())


def test_the_gradient_of_a_gradient_transform_is_right_or_refused():
    slope = qml.gradients.param_shift(pair(damped, shots=None))(leaf())
    with pytest.raises(ValueError, match=r"AmplitudeDamping.*second derivative"):
        slope.backward()


def test_a_gate_that_is_not_unitary_is_refused():
    with pytest.raises(ValueError, match=r"Exp on the wires \[0\].*not unitary"):
        pair(lambda x: qml.exp(qml.Z(0), x), "default.qubit", shots=None)(leaf()).backward()


def test_the_hadamard_test_is_refused():
    with pytest.raises(ValueError, match="parameter-shift"):
        qml.gradients.hadamard_grad(pair(trotter), mode="direct")(qml.numpy.array(0.7))


def test_constants_of_qml_numpy_cost_no_shifts():
    def prepare(x):
        qml.RX(qml.numpy.array(0.3), 0)
        qml.RY(x, 1)

    circuit = pair(prepare)
    with qml.Tracker(circuit.device) as tracker:
        qml.grad(circuit)(qml.numpy.array(0.7))
    assert tracker.totals["executions"] == 3
