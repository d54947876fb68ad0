"""Each of PennyLane's gates and optimisers gives a right result with shots, or a refusal."""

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


def test_the_sweep_knows_all_that_pennylane_exports():
    assert exported() - set(EVERY) - NOTHING_TO_TRAIN == set()


@pytest.mark.parametrize("name", sorted(set(EVERY) - REFUSED - NOT_IN_PENNYLANE))
def test_exact_gradients_at_zero_where_decompositions_are_singular(name):
    circuit, exact = circuits(name)
    x = 0.3 if name == "MultiplexerStatePreparation" else 0.0  # PennyLane cannot run it at 0.
    slope = autograd_slope if name in NOT_WITH_TORCH else torch_slope
    assert slope(circuit(None), x) == pytest.approx(difference(exact, x), abs=1e-5)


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


HAMILTONIAN = qml.Hamiltonian([1.0, 0.5], [qml.Z(0), qml.X(0)])
SINUSOID = {"nums_frequency": {"x": {(0,): 1}}}
OPTIMISERS = {
    "AdagradOptimizer": lambda: qml.AdagradOptimizer(0.7),
    "AdamOptimizer": lambda: qml.AdamOptimizer(0.2, 0.5),
    "GradientDescentOptimizer": lambda: qml.GradientDescentOptimizer(0.4),
    "MomentumOptimizer": lambda: qml.MomentumOptimizer(0.3, 0.3),
    "MomentumQNGOptimizer": lambda: qml.MomentumQNGOptimizer(0.1, 0.3),
    "NesterovMomentumOptimizer": lambda: qml.NesterovMomentumOptimizer(0.3, 0.3),
    "QNGOptimizer": lambda: qml.QNGOptimizer(0.1),
    "QNSPSAOptimizer": lambda: qml.QNSPSAOptimizer(0.1, finite_diff_step=0.2, seed=1),
    "RMSPropOptimizer": lambda: qml.RMSPropOptimizer(0.1),
    "RotosolveOptimizer": qml.RotosolveOptimizer,
    "SPSAOptimizer": lambda: qml.SPSAOptimizer(a=1.0, A=1),
}
OTHER_OPTIMISERS = {
    "AdaptiveOptimizer",
    "RiemannianGradientOptimizer",
    "RotoselectOptimizer",
    "ShotAdaptiveOptimizer",
}
FOR_JAX = {"MomentumQNGOptimizerQJIT", "QNGOptimizerQJIT"}


def energy(prepare):
    return make(prepare, lambda: espovm.expval(HAMILTONIAN), "default.qubit", 2, 10_000)


def assert_lowest(angle):
    assert np.cos(angle) + 0.5 * np.sin(angle) < -np.sqrt(1.25) + 0.02


def test_the_sweep_knows_all_of_pennylanes_optimisers():
    names = {name for name in dir(qml.optimize) if "Optimizer" in name}
    assert names == {*OPTIMISERS, *OTHER_OPTIMISERS, *FOR_JAX}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_finds_the_lowest_energy(name):
    @espovm.with_shadows(seed=1)
    @qml.qnode(qml.device("default.qubit", wires=2, seed=1), shots=10_000)
    def circuit(x):
        qml.RY(x[0], 0)
        return espovm.expval(HAMILTONIAN)

    optimiser, x = OPTIMISERS[name](), qml.numpy.array([2.0])
    for _ in range(25):
        x = optimiser.step(circuit, x, **SINUSOID if name == "RotosolveOptimizer" else {})
    assert_lowest(x[0])


def test_rotoselect_picks_the_rotation():
    circuit = energy(lambda x, gates: gates[0](x[0], 0))
    x, gates = qml.RotoselectOptimizer().step(
        lambda x, generators: circuit(x, generators), [2.0], [qml.RX]
    )
    assert gates == [qml.RY]
    assert_lowest(x[0])


def test_the_adaptive_optimiser_grows_the_circuit():
    circuit, optimiser = energy(lambda: qml.RY(2.0, 0)), qml.AdaptiveOptimizer(20, 0.4)
    grown = optimiser.step(circuit, [qml.RZ(0.0, 0), qml.RY(0.0, 0)])
    assert qml.set_shots(grown, None)() < -np.sqrt(1.25) + 0.02


@pytest.mark.parametrize("sampling", [None, "weighted_random_sampling"])
def test_the_shot_adaptive_optimiser_is_told_of_a_way(sampling):
    circuit = energy(lambda x: qml.RY(x[0], 0))
    with pytest.raises(ValueError, match=r"ShotAdaptiveOptimizer.*qml\.expval"):
        qml.ShotAdaptiveOptimizer(50, sampling).step(circuit, qml.numpy.array([2.0]))


def test_the_riemannian_optimiser_refuses():
    with pytest.raises(TypeError, match="expectation value of a Hamiltonian"):
        qml.RiemannianGradientOptimizer(energy(lambda: qml.RY(2.0, 0)))
