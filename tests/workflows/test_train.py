"""Whole optimisations. Each is judged by the exact value at the angles that it returns."""

from functools import partial

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pl_espovm as espovm
from pl_espovm._workflows.training.loss import Loss
from pl_espovm._workflows.training.shrinking import shrunk
from pl_espovm._workflows.training.simulation import Simulation
from tests.backends.stand_ins import Machine, on_machine
from tests.chips import DensityChip
from tests.devices import Fragile

N = 4
RNG = np.random.default_rng(11)
IDEAL = RNG.uniform(0, 2 * np.pi, (3, N))
HIDDEN = 0.2 * RNG.choice([-1, 1], IDEAL.shape)
ENERGY = qml.spin.transverse_ising("chain", [N], coupling=1, h=1)
MATRIX = qml.matrix(ENERGY, wire_order=range(N))


def ansatz(angles):
    for layer in range(3):
        for wire in range(N):
            qml.RY(angles[layer][wire], wire)
        for wire in range(layer % 2, N - 1, 2) if layer < 2 else ():
            qml.CNOT([wire, wire + 1])


def faulty(angles):
    ansatz(angles + HIDDEN)


def state(angles, gates=ansatz):
    return qml.matrix(gates, wire_order=range(N))(np.array(angles, float))[:, 0]


TARGET = state(IDEAL)
FIDELITY, EXPVAL = partial(espovm.fidelity, TARGET), partial(espovm.expval, ENERGY)


def fidelity(angles, gates=ansatz):
    return abs(np.vdot(TARGET, state(angles, gates))) ** 2


def energy(angles, gates=ansatz):
    return np.vdot(own := state(angles, gates), MATRIX @ own).real


def qnode(measure=FIDELITY, gates=ansatz, device=None, shots=None, **options):
    @espovm.with_shadows(**{"seed": 1} | options)
    @qml.qnode(device or qml.device("lightning.qubit", wires=N), shots=shots)
    def circuit(angles):
        gates(angles)
        return measure()

    return circuit


def counted(circuit, start, **options):
    with qml.Tracker(circuit.device) as tracker:
        result = espovm.train(circuit, **options)(start)
    assert result.shots == tracker.totals["shots"] == result.history[-1]["shots"]
    assert result.shots <= options["shots"]
    return result


@pytest.fixture(scope="module")
def valley():
    """Angles of the ansatz's lowest energy."""
    return Simulation(Loss(qnode(EXPVAL), [IDEAL], {}, None)).best_point().reshape(IDEAL.shape)


@pytest.mark.parametrize("squared", [False, True])
def test_a_models_loss_and_gradient_are_pennylanes(squared):
    def gates(angles):
        ansatz(angles**2 if squared else 2 * angles + 1)
        qml.RX(angles[0, 0], 1)

    other = qml.Y(0) @ qml.Z(2) + 0.5 * qml.Projector(state(2 * IDEAL), range(N)) + qml.I(0)
    circuit = qnode(lambda: (FIDELITY(), espovm.expval([ENERGY, other])), gates)
    simulation = Simulation(loss := Loss(circuit, [IDEAL], {}, [-2, [1, 0.5]]))

    def exact(angles):
        value, values = circuit(angles)
        return (values[0] + 0.5 * values[1] - 2 * value) / loss.unit

    point = qml.numpy.array(IDEAL + HIDDEN)
    value, gradient = simulation.value_and_gradient(point.numpy().ravel())
    assert value == pytest.approx(exact(point))
    np.testing.assert_allclose(gradient, qml.grad(exact)(point).ravel(), atol=1e-8)


@given(st.integers(0, 1000), st.floats(0.01, 0.3), st.floats(0.05, 1))
def test_shrinking_brings_values_nearer_to_the_truth(seed, noise, share):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=2000) * noise * (rng.random(2000) < share)
    values = truth + noise * rng.normal(size=2000)
    means, variances = shrunk(values, np.full(2000, noise**2))
    assert np.mean((means - truth) ** 2) < 0.75 * noise**2
    assert ((means * values >= 0) & (abs(means) <= abs(values)) & (variances >= 0)).all()


@pytest.mark.parametrize("options", [{}, {"ensemble": "complex"}, {"shots_per_setting": 20}])
def test_hidden_errors_are_undone_in_six_jobs(options):
    result = counted(qnode(gates=faulty, model=ansatz, **options), IDEAL, shots=40_000)
    true = fidelity(*result.args, faulty)
    assert fidelity(IDEAL, faulty) < 0.9 < 0.995 < true
    assert result.jobs == len(result.history) == 6
    assert abs(float(result.estimate) - true) < 5 * result.estimate.stderr


@pytest.mark.slow
def test_the_shots_of_controls_are_counted_on_a_fast_path():
    noise = espovm.MeasurementNoise(readout=0.02)
    circuit = qnode(partial(FIDELITY, mitigate=True), simulate_noise=noise)
    assert counted(circuit, IDEAL, shots=20_000, jobs=2).shots == 20_000


def test_a_random_start_is_fitted_on_the_circuit_itself():
    result = counted(qnode(), IDEAL + 2, shots=5000)
    assert fidelity(IDEAL + 2) < 0.2 < 0.995 < fidelity(*result.args)


@pytest.mark.slow
def test_a_target_out_of_reach_is_approached_as_far_as_the_circuit_can():
    far = np.sqrt(0.8) * TARGET + np.sqrt(0.2) * 1j * state(IDEAL + 2)
    far /= np.linalg.norm(far)
    result = counted(
        qnode(partial(espovm.fidelity, far), faulty, model=ansatz), IDEAL, shots=40_000
    )
    found = abs(np.vdot(far, state(*result.args, faulty))) ** 2
    assert found > abs(np.vdot(far, TARGET)) ** 2 - 0.005


@pytest.mark.slow
def test_a_shallow_circuit_on_many_wires_is_tuned():
    n, rng = 30, np.random.default_rng(0)
    ideal, hidden = rng.uniform(0, 6, n), 0.2 * rng.choice([-1, 1], n)

    def shallow(angles):
        for wire in range(n):
            qml.RY(angles[wire], wire)
        for wire in range(0, n, 2):
            qml.CZ([wire, wire + 1])

    target = espovm.targets.from_circuit(partial(shallow, ideal), n)
    device = qml.device("default.tensor", wires=n, method="mps")
    measure = partial(espovm.fidelity, target)
    circuit = qnode(measure, lambda angles: shallow(angles + hidden), device, model=shallow)
    (angles,) = espovm.train(circuit, shots=30_000, jobs=4)(ideal + 0.3).args
    assert np.prod(np.cos((angles + hidden - ideal) / 2) ** 2) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fidelity", "expval"])
def test_a_chip_that_breaks_the_noise_model_is_tuned_and_certified(kind, valley):
    chip, start = DensityChip(N, phase=0.02, decay=0.002, seed=1), valley
    asked, matrix = (ENERGY, MATRIX) if kind == "expval" else (TARGET, np.outer(TARGET, TARGET))
    measure = partial(getattr(espovm, kind), asked, mitigate=True)
    with chip.online() as device:
        model = ansatz if kind == "fidelity" else None
        circuit = qnode(measure, faulty, device, layout="line", model=model)
        shots = 60_000 if model else 400_000
        result = espovm.train(circuit, shots=shots, jobs=3)(IDEAL if model else start)
    assert len(chip.jobs) == result.jobs == 3
    true = np.trace(chip.state() @ matrix).real
    assert abs(float(result.estimate) - true) < 5 * result.estimate.stderr
    if model:
        assert fidelity(*result.args, faulty) > 0.98
    else:
        assert (
            energy(*result.args, faulty) - energy(valley)
            < (energy(start, faulty) - energy(valley)) / 3
        )


@pytest.mark.slow
def test_a_chip_with_a_minimum_gets_whole_circuits(tmp_path):
    machine = Machine(tmp_path, shots=(100, 5000), sets=None)
    measure = partial(espovm.fidelity, espovm.targets.ghz(2), mitigate=True)
    result = espovm.train(qnode(measure, pair, on_machine(machine, 2)), shots=17_777)(np.ones(4))
    assert 17_000 < result.shots == machine.shots_paid <= 17_777


@pytest.mark.slow
@pytest.mark.parametrize("model", [None, ansatz])
def test_an_energy_is_lowered_in_a_few_jobs(model, valley):
    result = counted(qnode(EXPVAL, faulty, model=model), valley, shots=1_000_000)
    true = energy(*result.args, faulty)
    assert energy(valley, faulty) - energy(valley) > 0.2 > 0.02 > true - energy(valley)
    assert result.jobs <= 12
    assert abs(float(result.estimate) - true) < 5 * result.estimate.stderr


@pytest.mark.slow
def test_an_energy_is_lowered_from_a_random_start_with_no_simulation(valley, monkeypatch):
    monkeypatch.delattr(Simulation, "__init__")
    result = counted(qnode(EXPVAL), IDEAL, shots=2_000_000)
    assert energy(IDEAL) - energy(valley) > 1.5 > 0.1 > energy(*result.args) - energy(valley)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 180 / np.pi])
def test_angles_that_many_gates_share_converge_in_any_unit(unit):
    def layers(angles):
        for wire in range(N):
            qml.Hadamard(wire)
        for wire in range(N - 1):
            qml.IsingZZ(angles[0] / unit, [wire, wire + 1])
        for wire in range(N):
            qml.RX(angles[1] / unit, wire)

    circuit, start = qnode(EXPVAL, layers), unit * np.array([-0.1, -0.1])
    best = Simulation(Loss(circuit, [start], {}, None)).best_point()
    result = counted(circuit, start, shots=500_000)
    assert energy(*result.args, layers) < energy(best, layers) + 0.01


@pytest.mark.slow
def test_a_penalty_finds_an_excited_state():
    def turn(angles):
        qml.RY(angles[0], 0)

    def measure():
        return espovm.expval(qml.Z(0)), espovm.fidelity([0, 1], wires=[0])

    result = counted(qnode(measure, turn), np.array([1.0]), shots=50_000, weights=[1, 5])
    assert np.cos(result.args[0][0]) > 0.995
    assert abs(float(result.estimate) - 1) < 0.03 + 5 * result.estimate.stderr


def test_a_training_stops_at_its_error():
    result = counted(qnode(gates=faulty, model=ansatz), IDEAL, shots=1_000_000, error=0.01)
    assert fidelity(*result.args, faulty) > 0.99
    assert result.shots < 200_000
    assert 0.005 < result.estimate.stderr < 0.015


@pytest.mark.slow
def test_an_energy_stops_at_its_error(valley):
    result = counted(qnode(EXPVAL, faulty), valley, shots=10_000_000, error=0.03)
    assert energy(*result.args, faulty) < energy(valley) + 0.03
    assert result.shots < 3_000_000


def pair(angles):
    qml.RY(angles[0], 0)
    qml.RY(angles[1], 1)
    qml.CNOT([0, 1])
    qml.RY(angles[2], 0)
    qml.RY(angles[3], 1)


PAIR_ENERGY = qml.Z(0) @ qml.Z(1) + 0.7 * qml.X(0) + 0.4 * qml.X(1)
PAIR_GROUND = np.linalg.eigvalsh(qml.matrix(PAIR_ENERGY))[0]


@pytest.mark.slow
def test_a_flat_valley_is_not_taken_for_the_bottom():
    excesses = []
    for seed in range(8):
        circuit = qnode(partial(espovm.expval, PAIR_ENERGY), pair, seed=seed)
        result = counted(circuit, np.zeros(4), shots=1_000_000, error=0.01)
        excesses.append(circuit(*result.args) - PAIR_GROUND)
    assert np.count_nonzero(np.array(excesses) > 0.01) <= 1


def test_an_error_that_was_not_reached_is_said():
    with pytest.warns(UserWarning, match="known to lie within 1e-05 of the best"):
        espovm.train(qnode(gates=faulty, model=ansatz), shots=3000, error=1e-5)(IDEAL)


def test_a_weighted_sum_gets_its_error_bar_too():
    def measure():
        return espovm.expval(PAIR_ENERGY), espovm.fidelity([1, 0, 0, 0], wires=[0, 1])

    circuit = qnode(measure, pair, model=True)
    result = counted(circuit, np.ones(4), shots=400_001, error=0.02, weights=[1, 0.1])
    assert 0.01 < result.estimate.stderr < 0.03


@pytest.mark.parametrize("model", [False, True])
def test_the_unit_of_an_energy_changes_nothing(model):
    def trained(unit):
        circuit = qnode(partial(espovm.expval, unit * PAIR_ENERGY), pair, model=model)
        return espovm.train(circuit, shots=10_000, jobs=3)(np.ones(4)).args[0]

    for unit in (2.0**-60, 2.0**-14, 2.0**30):
        np.testing.assert_allclose(trained(unit), trained(1), atol=1e-6)


def test_a_model_that_cannot_beat_the_mixed_state_still_corrects_the_chip():
    measure = partial(espovm.expval, qml.Z(0) + 1.5 * qml.Z(1))
    circuit = qnode(measure, lambda a: qml.RY(a + 0.4, 0), model=lambda a: qml.RY(a, 0))
    assert circuit(*counted(circuit, 1.0, shots=20_000).args) < 0.51


@pytest.mark.parametrize("model", [False, True])
def test_steps_stay_where_the_circuit_is_defined(model):
    def gates(sines):
        pair(2 * qml.math.arcsin(sines))

    circuit = qnode(partial(espovm.expval, PAIR_ENERGY), gates, model=model)
    result = counted(circuit, np.array([0.3, 0.5, -0.4, 0.2]), shots=20_000, jobs=12)
    assert circuit(*result.args) < PAIR_GROUND + 0.1


def test_a_monitor_that_hides_its_shots_cannot_overspend():
    collect = qnode(espovm.shadow, shots=6000)
    monitor = espovm.Monitor(lambda angles: collect(angles), {"target": TARGET})
    with pytest.raises(ValueError, match="the monitor's 6,000"):
        espovm.train(qnode(), shots=10_000, monitor=monitor)(IDEAL)
    assert espovm.train(qnode(), shots=20_000, monitor=monitor)(IDEAL).shots <= 20_000


def test_a_monitors_shots_count_against_the_budget(valley):
    circuit = qnode(EXPVAL, faulty)
    monitor = espovm.Monitor(qnode(espovm.shadow, faulty, shots=3000), {"best": state(valley)})
    with qml.Tracker(circuit.device) as tracker:
        result = espovm.train(circuit, shots=60_000, jobs=3, monitor=monitor)(valley)
    assert monitor.shots == 3 * 3000
    assert result.shots == tracker.totals["shots"] + monitor.shots <= 60_000


@pytest.mark.parametrize(
    "convert",
    [
        partial(torch.tensor, dtype=torch.float32),
        partial(torch.tensor, requires_grad=True),
        qml.numpy.array,
        np.ndarray.tolist,
        lambda angles: dict(enumerate(angles)),
        pytest.param(jax.numpy.array, marks=pytest.mark.slow),
    ],
)
def test_the_arguments_come_back_as_they_came_in(convert):
    start = convert(IDEAL + 0.3)
    (found,) = espovm.train(circuit := qnode(), shots=3000, jobs=2)(start).args
    assert type(found) is type(start)
    for name in ("dtype", "shape", "requires_grad"):
        assert getattr(found, name, None) == getattr(start, name, None)
    assert circuit(start) < 0.9 < 0.99 < circuit(found)


@pytest.mark.slow
@pytest.mark.parametrize("new_process", [False, True])
@pytest.mark.parametrize("measure", [FIDELITY, EXPVAL])
def test_a_failure_loses_no_round(measure, new_process, valley):
    def run(device, circuit=None, **options):
        model = ansatz if measure is FIDELITY else None
        options |= {"model": model, "sampler": "circuits", "shots_per_setting": 100}
        circuit = circuit or qnode(measure, faulty, device, **options)
        return circuit, partial(espovm.train(circuit, shots=20_000, jobs=4), valley)

    run(whole := Fragile())[1]()
    circuit, training = run(device := Fragile(limit=0.6 * whole.ran))
    with pytest.raises(ConnectionError) as caught:
        training()
    resumed = (
        run(device, checkpoint=caught.value.checkpoint) if new_process else run(device, circuit)
    )
    assert resumed[1]().jobs == 4
    assert device.ran <= 1.1 * whole.ran


def test_a_model_with_other_gates_is_noticed_after_one_job():
    def other(angles):
        ansatz(angles)
        qml.Y(0)

    with pytest.warns(UserWarning, match="the model does not describe it"):
        result = espovm.train(qnode(gates=other, model=ansatz), shots=100_000)(IDEAL)
    assert result.jobs == 2
    assert result.shots < 20_000


def test_a_model_with_the_wrong_signs_is_noticed_and_does_no_harm():
    def mirrored(angles):
        faulty(2 * IDEAL - angles)

    with pytest.warns(UserWarning, match="made the result worse"):
        result = espovm.train(qnode(gates=mirrored, model=ansatz), shots=100_000)(IDEAL)
    assert fidelity(*result.args, mirrored) > fidelity(IDEAL, mirrored) - 0.01


@pytest.mark.parametrize(
    ("measure", "start", "options", "message"),
    [
        (FIDELITY, IDEAL, {"shots": 100}, "shots is 100, too few"),
        (EXPVAL, IDEAL, {"shots": 100}, "shots is 100, too few"),
        (FIDELITY, IDEAL, {"jobs": 1}, "jobs is 1"),
        (FIDELITY, IDEAL, {"error": 0}, "error is 0"),
        (FIDELITY, IDEAL, {"monitor": 3}, "monitor is 3"),
        (
            FIDELITY,
            IDEAL,
            {"monitor": espovm.Monitor(qnode(espovm.shadow, shots=500), {"other": [1, 0]})},
            "the target has 1 qubit",
        ),
        (FIDELITY, IDEAL.astype(int), {}, "no real angles"),
        (espovm.shadow, IDEAL, {}, "train cannot follow"),
        (qml.probs, IDEAL, {}, "train cannot follow"),
        (lambda: (FIDELITY(), EXPVAL()), IDEAL, {}, "weights is None"),
        (EXPVAL, IDEAL, {"weights": [np.nan]}, "weights is"),
        (EXPVAL, np.stack([IDEAL] * 2, axis=-1), {}, "is broadcast"),
    ],
)
def test_bad_input_is_refused_before_any_shot(measure, start, options, message):
    circuit = qnode(measure)
    with (
        qml.Tracker(circuit.device) as tracker,
        pytest.raises((ValueError, TypeError), match=message),
    ):
        espovm.train(circuit, **{"shots": 10_000} | options)(start)
    assert not tracker.totals


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        (lambda angles: ansatz(np.sin(angles)), "with qml.math"),
        (lambda angles: qml.RZ(angles[0, 0], 0), "too low to train from"),
    ],
)
def test_a_circuit_that_cannot_be_trained_is_refused(gates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        espovm.train(qnode(partial(espovm.fidelity, np.eye(2**N)[1]), gates), shots=10_000)(IDEAL)


def test_the_shots_that_a_refusal_names_suffice():
    with pytest.raises(ValueError, match="too few") as caught:
        espovm.train(qnode(EXPVAL), shots=10)(IDEAL)
    needed = int(str(caught.value).split("at least ")[1].split(", and")[0].replace(",", ""))
    assert counted(qnode(EXPVAL), IDEAL, shots=needed).jobs == 2


def test_the_plot_shows_each_job():
    result = espovm.train(qnode(), shots=5000)(IDEAL)
    (line,) = result.plot().lines
    assert line.get_xydata().tolist() == [[row["shots"], row["value"]] for row in result.history]
