"""Each of PennyLane's optimisers finds the lowest energy with shots, or is refused."""

import numpy as np
import pennylane as qml
import pytest

import pl_espovm as espovm
from tests.qnodes import make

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


def test_every_optimiser_that_pennylane_exports_is_listed():
    names = {name for name in dir(qml.optimize) if "Optimizer" in name}
    assert names == {*OPTIMISERS, *OTHER_OPTIMISERS, *FOR_JAX}


@pytest.mark.slow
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
