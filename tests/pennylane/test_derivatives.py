"""The slopes and curvatures of one round of an optimiser."""

import warnings

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_espovm as espovm
from pl_espovm._pennylane.derivatives import least_budget, measure_derivatives

ENERGY = (
    qml.Z(0) @ qml.Z(1)
    + 0.7 * qml.X(1)
    + 0.5 * qml.Y(0) @ qml.X(2)
    - 0.3 * qml.Z(2)
    + 2.0 * qml.I(0)
)
OTHER = qml.Z(0) @ qml.Z(1) + qml.X(1)
TARGET = np.ones(8) / np.sqrt(8)
ANGLES = np.array([0.4, 1.1, -0.7, 0.9])
WEIGHTS = {0: 1.0, 1: -0.8, 2: 0.5}


def ansatz(x):
    qml.RY(x[0], 0)
    qml.RX(x[1], 1)
    qml.SingleExcitation(x[2], [0, 2])
    qml.CRY(x[3], [2, 1])
    qml.CNOT([1, 0])


def exact(prepare, loss, angles, n=3, step=1e-3):
    def value(x):
        state = qml.matrix(prepare, wire_order=range(n))(x)[:, 0]
        return np.vdot(state, loss @ state).real

    up, down = (
        np.array([value(angles + s * e) for e in np.eye(len(angles))]) for s in (step, -step)
    )
    return (up - down) / (2 * step), (up + down - 2 * value(angles)) / step**2


def matrix(observable, n=3):
    return qml.matrix(observable, wire_order=range(n))


LOSS = matrix(ENERGY) - 0.8 * matrix(OTHER) + 0.5 * np.outer(TARGET, TARGET)


def make(prepare=ansatz, device=None, mitigate=None, **options):
    @espovm.with_shadows(seed=1, **options)
    @qml.qnode(device or qml.device("lightning.qubit", wires=3), shots=10_000)
    def circuit(x):
        prepare(x)
        sums = [espovm.expval(each, mitigate=mitigate) for each in (ENERGY, OTHER)]
        return *sums, espovm.fidelity(TARGET, mitigate=mitigate)

    return circuit


def tape_of(circuit, angles=ANGLES):
    return circuit.prepare((torch.tensor(angles, requires_grad=True),), {}).tapes[0]


def round_of(circuit, budget, priorities=(1, 1, 1, 1), weights=WEIGHTS, angles=ANGLES):
    tape, memory = tape_of(circuit, angles), circuit.device.memory
    return measure_derivatives(tape, weights, memory, budget, np.array(priorities, float))


def assert_near(found, slopes, curvatures):
    assert (np.abs(found.slopes - slopes) < 5 * np.sqrt(found.slope_variances) + 1e-6).all()
    spreads = np.sqrt(found.curvature_variances)
    assert (np.abs(found.curvatures - curvatures) < 5 * spreads + 1e-6).all()


@pytest.mark.parametrize("sampler", ["auto", "circuits"])
def test_a_round_is_right_and_within_its_budget(sampler):
    device = qml.device("lightning.qubit", wires=3, seed=1)
    budget = 400_000 if sampler == "auto" else 40_000
    options = {} if sampler == "auto" else {"shots_per_setting": 50}
    with qml.Tracker(device) as tracker:
        found = round_of(make(device=device, sampler=sampler, **options), budget)
    assert 0.99 * budget < found.spent == tracker.totals["shots"] <= budget
    assert np.isfinite(found.curvature_variances).all()
    assert_near(found, *exact(ansatz, LOSS, ANGLES))
    state = qml.matrix(ansatz, wire_order=range(3))(ANGLES)[:, 0]
    energy = found.estimates[0]
    assert abs(energy.value - np.vdot(state, matrix(ENERGY) @ state).real) < 5 * energy.stderr


@pytest.mark.slow
def test_the_variances_are_the_spread_over_repeats():
    circuit, repeats = make(), 120
    rounds = [round_of(circuit, 10_000) for _ in range(repeats)]
    for name in ("slope", "curvature"):
        spread = np.var([getattr(each, f"{name}s") for each in rounds], axis=0, ddof=1)
        claimed = np.mean([getattr(each, f"{name}_variances") for each in rounds], axis=0)
        assert np.abs(np.log(spread / claimed)).max() < 5 * np.sqrt(2 / repeats)


def test_shots_follow_the_priorities():
    found = round_of(make(), 100_000, (4, 1, 0, 2), {0: 1.0})
    assert np.allclose(found.shots / found.shots[1], [4, 1, 0, 2], rtol=0.25)
    assert found.slope_variances[2] == found.curvature_variances[2] == np.inf
    assert sorted(found.estimates) == [0, 1, 2]
    only_centre = round_of(make(), 10_000, (0, 0, 0, 0))
    assert only_centre.spent == 10_000
    assert not only_centre.shots.any()


def test_an_irregular_rule_gives_no_curvature():
    def prepare(x):
        qml.Hadamard(0)
        qml.evolve(qml.Z(0) + 0.3 * qml.X(0) @ qml.X(1) + 0.6 * qml.Y(1), x[0])
        qml.RY(x[1], 2)

    circuit = make(prepare, qml.device("default.qubit", wires=3))
    tape = tape_of(circuit, ANGLES[:2])
    weights, memory = {0: 1.0}, circuit.device.memory
    found = measure_derivatives(tape, weights, memory, 100_000, np.ones(2))
    slopes, _ = exact(prepare, matrix(ENERGY), ANGLES[:2])
    assert abs(found.slopes[0] - slopes[0]) < 5 * np.sqrt(found.slope_variances[0])
    assert found.curvature_variances[0] == np.inf


@pytest.mark.parametrize("mitigate", [None, True])
def test_the_least_budget_is_the_least(mitigate):
    circuit = make(mitigate=mitigate)
    least = least_budget(tape_of(circuit), circuit.device.memory)
    with pytest.raises(ValueError, match=f"at least {least:,}"):
        round_of(circuit, least - 1)
    with warnings.catch_warnings(action="ignore"):
        assert round_of(circuit, least).spent <= least


@pytest.mark.slow
def test_controls_undo_the_noise():
    noise = espovm.MeasurementNoise(readout=0.08)
    found = round_of(make(mitigate=True, simulate_noise=noise), 2_000_000, weights={0: 1.0})
    slopes, curvatures = exact(ansatz, matrix(ENERGY), ANGLES)
    assert np.abs(found.slopes - slopes).max() < 0.04
    assert np.abs(found.curvatures - curvatures).max() < 0.08


def test_rounds_resume_from_a_checkpoint(tmp_path):
    def run():
        device = qml.device("default.qubit", wires=3)
        circuit = make(device=device, sampler="circuits", checkpoint=tmp_path, shots_per_setting=50)
        with qml.Tracker(device) as tracker, circuit.device.memory.new_attempt()():
            first = round_of(circuit, 6000, weights={0: 1.0})
            angles = ANGLES - first.slopes
            second = round_of(circuit, 9000, first.slope_variances, {0: 1.0}, angles)
        return second.slopes.tolist(), tracker.totals.get("shots", 0)

    (slopes, shots), again = run(), run()
    assert shots
    assert again == (slopes, 0)
