"""Gradients from one shadow and a model."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm

N = 3
RNG = np.random.default_rng(5)
IDEAL = RNG.normal(size=(2, N, 2))
ANGLES = IDEAL + 0.3 * RNG.normal(size=IDEAL.shape)
NOISE = espovm.MeasurementNoise(two_qubit=0.03, readout=[(0.02, 0.06)] * N)


def ansatz(angles):
    for layer in range(2):
        for wire in range(N):
            qml.RY(angles[..., layer, wire, 0], wire)
            qml.RZ(2 * angles[..., layer, wire, 1], wire)
        for wire in range(N - 1):
            qml.CZ([wire, wire + 1])


TARGET = qml.matrix(ansatz, wire_order=range(N))(IDEAL)[:, 0]


def qnode(shots=20_000, mitigate=None, gates=ansatz, measure=None, **options):
    @espovm.with_shadows(**{"model": True, "seed": 1} | options)
    @qml.qnode(qml.device("lightning.qubit", wires=N), shots=shots)
    def circuit(angles):
        gates(angles)
        return measure() if measure else espovm.fidelity(TARGET, mitigate=mitigate)

    return circuit


def trained(angles=ANGLES):
    return torch.tensor(angles, requires_grad=True)


def backward(circuit, angles=ANGLES):
    circuit(angles := trained(angles)).sum().backward()
    return angles.grad.numpy()


EXACT = backward(qnode(shots=None))
WAYS = [
    {},
    {"ensemble": "complex"},
    {"ensemble": "clifford"},
    {"ensemble": "complex", "block_size": 2},
    {"shots_per_setting": 100},
    {"ensemble": "complex", "shots_per_setting": 100},
    {"layout": "line", "simulate_noise": NOISE, "mitigate": NOISE},
    {"layout": "line", "simulate_noise": NOISE, "mitigate": NOISE, "ensemble": "complex"},
    {"layout": "line", "simulate_noise": NOISE, "mitigate": True, "shots_per_setting": 50},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", WAYS, ids=lambda options: "-".join(map(str, options)))
def test_the_mean_is_the_gradient_and_the_error_bar_is_its_spread(options):
    gradient = espovm.gradient(qnode(10_000, **options))
    found = [gradient(trained()) for _ in range(30)]
    values, errors = np.array([[each.value, each.stderr] for each in found]).swapaxes(0, 1)
    spread = values.std(axis=0, ddof=1)
    assert (np.abs(values.mean(axis=0) - EXACT) <= 5 * spread / 30**0.5 + 1e-9).all()
    # The spread of 30 values is known to 13%, and here at least four of them are averaged.
    ratio = np.sqrt(np.square(spread).sum() / np.square(errors).mean(axis=0).sum())
    assert ratio < 1 + 5 * 0.065
    assert ratio > 1 - 5 * 0.065 or options.get("mitigate") is True


def under_jax(circuit):
    return jax.grad(circuit)(jax.numpy.array(ANGLES))


@pytest.mark.parametrize("model", [True, ansatz])
@pytest.mark.parametrize(
    "differentiate",
    [
        backward,
        lambda circuit: qml.grad(circuit)(qml.numpy.array(ANGLES)),
        lambda circuit: espovm.gradient(circuit)(qml.numpy.array(ANGLES)).value,
        pytest.param(under_jax, marks=pytest.mark.slow),
        pytest.param(lambda circuit: under_jax(jax.jit(circuit)), marks=pytest.mark.slow),
    ],
)
def test_every_interface_gets_the_same_gradient_from_one_shadow(differentiate, model):
    circuit = qnode(model=model)
    with qml.Tracker(circuit.device) as tracker:
        found = differentiate(circuit)
    assert tracker.totals["shots"] == 20_000
    np.testing.assert_allclose(found, backward(qnode()), atol=1e-5)


def test_the_chips_own_errors_are_seen_though_the_model_lacks_them():
    def chip(angles):
        qml.RX(0.5, 1)
        ansatz(angles)

    found = espovm.gradient(qnode(gates=chip, model=ansatz))(trained(IDEAL))
    exact = backward(qnode(None, gates=chip), IDEAL)
    assert np.abs(exact).max() > 10 * found.stderr.max()
    assert (np.abs(found.value.numpy() - exact) <= 5 * found.stderr.numpy() + 1e-9).all()


def test_an_energy_beside_a_fidelity_keeps_its_shifts():
    def both():
        return espovm.fidelity(TARGET), espovm.expval(qml.X(0) + qml.Z(1))

    exact = espovm.gradient(qnode(None, measure=both))(trained())
    found = espovm.gradient(qnode(5000, measure=both))(trained())
    for own, true in zip(found, exact, strict=True):
        assert ((own.value - true.value).abs() <= 5 * own.stderr + 1e-9).all()
    summed = backward(lambda angles: sum(qnode(5000, measure=both)(angles)))
    error = 5 * (found[0].stderr + found[1].stderr).numpy() + 1e-9
    assert (np.abs(summed - (exact[0].value + exact[1].value).numpy()) <= error).all()


@pytest.mark.parametrize("model", [True, ansatz])
def test_each_of_a_batch_gets_its_own_gradient(model):
    batch = np.array([ANGLES, IDEAL])
    errors = espovm.gradient(qnode(model=model))(trained(batch)).stderr.sum(dim=0).numpy()
    found = backward(qnode(model=model), batch)
    assert (np.abs(found - [EXACT, 0 * EXACT]) <= 5 * errors + 1e-9).all()


def test_a_plan_counts_no_circuit_for_the_gradient():
    circuit = qnode(2000, sampler="circuits")
    plan = espovm.plan(circuit, as_called=True)(trained())
    with qml.Tracker(circuit.device) as tracker:
        backward(circuit)
    assert tracker.totals["shots"] == sum(plan.shots) == 2000
    assert "gradient" not in str(plan) + str(espovm.plan(circuit)(trained()))


@pytest.mark.slow
def test_a_shallow_circuit_on_many_wires_is_modelled_as_a_chain():
    n, rng = 30, np.random.default_rng(3)
    ideal = rng.normal(size=(2, n))

    def shallow(angles):
        for layer in range(2):
            for wire in range(n):
                (qml.RY, qml.RX)[layer](angles[layer, wire], wire)
            for wire in range(layer, n - 1, 2):
                qml.CZ([wire, wire + 1])

    target = espovm.targets.from_circuit(lambda: shallow(ideal), n)

    @espovm.with_shadows(model=True, seed=2)
    @qml.qnode(qml.device("default.tensor", wires=n, method="mps"), shots=20_000)
    def circuit(angles):
        shallow(angles)
        return espovm.fidelity(target)

    moved = ideal.copy()
    moved[0] += (offsets := 0.2 * rng.choice([-1, 1], n))
    found = espovm.gradient(circuit)(trained(moved))[0]
    exact = -np.tan(offsets / 2) * np.prod(np.cos(offsets / 2) ** 2)
    assert found.stderr.max() < 0.02
    assert (np.abs(found.value.numpy() - exact) < 5 * found.stderr.numpy()).all()


def measured_midway(angles):
    ansatz(angles)
    qml.measure(0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": 3}, "model is 3. Pass True"),
        ({"ensemble": "real"}, "Real settings"),
        ({"model": lambda angles: None}, "applies no gate"),
        ({"model": lambda angles: qml.RX(0.1, 0)}, "its model has none"),
        ({"model": lambda angles: qml.RX(angles.sum(), "typo")}, "Check the model's wires"),
        ({"gates": measured_midway}, "is no unitary gate"),
        ({"measure": lambda: espovm.fidelity([1, 0], wires=[0])}, "joins a measured wire"),
    ],
)
def test_what_a_model_cannot_serve_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qnode(**options)(trained())
