"""One suite for PennyLane's devices and the real plugins, on their local back ends."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane_qiskit import qiskit_device_legacy
from qiskit import transpile
from qiskit_aer import noise as aer_noise
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import pl_espovm as espovm
from tests.backends.stand_ins import quiet_ibm
from tests.qnodes import assert_calibrated, assert_close, asymmetric, ghz, make, state_of

DEVICES = {
    "default.qubit": lambda wires: qml.device("default.qubit", wires=wires, seed=1),
    "lightning.qubit": lambda wires: qml.device("lightning.qubit", wires=wires, seed=1),
    "default.mixed": lambda wires: qml.device("default.mixed", wires=wires, seed=1),
    "braket_sv": lambda wires: qml.device("braket.local.qubit", wires=wires, backend="braket_sv"),
    "braket_dm": lambda wires: qml.device("braket.local.qubit", wires=wires, backend="braket_dm"),
    "aer": lambda wires: qml.device("qiskit.aer", wires=wires, seed_simulator=1),
    "ibm": lambda wires: qml.device(
        "qiskit.remote", wires=wires, backend=quiet_ibm(), simulator={"seed_simulator": 1}
    ),
    "cirq": lambda wires: qml.device("cirq.simulator", wires=wires),
}
TARGET = state_of(asymmetric, 4, 1.6)
FEW_CIRCUITS = {"sampler": "circuits", "shots": 4000, "shots_per_setting": 100}


@pytest.fixture(autouse=True)
def _seed_braket_and_cirq():
    np.random.seed(1)  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["all-to-all", "line"])
@pytest.mark.parametrize("name", DEVICES)
def test_an_asymmetric_complex_state(name, layout):
    labels = ["d", 0, "a", 2]
    circuit = make(
        lambda: asymmetric(wires=labels),
        lambda: espovm.fidelity(TARGET, labels),
        DEVICES[name]([2, "a", 0, "d"]),
        layout=layout,
        **FEW_CIRCUITS,
    )
    circuit()
    assert_close(circuit.estimates, np.cos(0.45) ** 2, sigmas=4, most=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("wires", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("name", DEVICES)
def test_bit_order_and_shot_vectors(name, wires):
    def measure():
        right, wrong = (espovm.targets.sparse({bits: 1}) for bits in ("100", "001"))
        return espovm.fidelity(right), espovm.fidelity(wrong), qml.counts(wires=wires[0])

    circuit = make(lambda: qml.X(wires[0]), measure, DEVICES[name](wires), shots=(500, 1000))
    assert circuit() == ((1, 0, {"1": 500}), (1, 0, {"1": 1000}))


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_gradient_beside_a_plain_expval(name):
    circuit = make(
        asymmetric,
        lambda: (espovm.fidelity(TARGET), qml.expval(qml.Z(0))),
        DEVICES[name](4),
        **FEW_CIRCUITS,
    )
    x = torch.tensor(0.7, requires_grad=True)
    fidelity, z = circuit(x)
    (fidelity + 0.1 * z).backward()
    # Each shift errs about as the value does, and the rule halves their difference.
    stderr = float(circuit.estimates[0].stderr)
    assert stderr < 0.05
    assert abs(x.grad - (np.sin(0.9) / 2 - 0.1 * np.sin(0.7))) < 4 * stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_one_shot_for_each_setting(name):
    options = {"shots": 8, "z_fraction": 0.5, "sampler": "circuits"}
    circuit = make(lambda: ghz(2), espovm.shadow, DEVICES[name](2), **options)
    assert circuit().num_settings == 4  # The other four shots are in the computational basis.


def test_one_shot_for_each_setting_on_the_clifford_device():
    target = espovm.targets.ghz(3)
    options = {"shots": 600, "sampler": "circuits", "shots_per_setting": 1}
    circuit = make(
        lambda: ghz(3), lambda: espovm.fidelity(target), "default.clifford", 3, **options
    )
    circuit()
    assert_close(circuit.estimates, 1)


@pytest.mark.parametrize("name", ["braket_sv", "cirq"])
def test_a_simulator_without_shots_is_exact(name):
    circuit = make(asymmetric, lambda: espovm.fidelity(TARGET), DEVICES[name](4), shots=None)
    assert circuit() == pytest.approx(np.cos(0.45) ** 2, abs=1e-6)


@pytest.mark.parametrize("name", ["aer", "ibm"])
def test_a_device_that_only_samples_asks_for_shots(name):
    with pytest.raises(ValueError, match="no exact values"):
        make(lambda: None, lambda: espovm.fidelity([1, 0]), DEVICES[name](1), shots=None)()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aer", "ibm"])
def test_a_seeded_simulator_gives_independent_repeats_and_a_fixed_sequence(name):
    def sequence():
        target = espovm.targets.sparse({"0": 1})
        circuit = make(lambda: qml.Hadamard(0), lambda: espovm.fidelity(target), DEVICES[name](1))
        return [circuit() for _ in range(3)]

    first = sequence()
    assert len(set(first)) == 3
    assert first == sequence()


@pytest.mark.slow
def test_aer_keeps_the_gates_on_both_sides_of_the_join(monkeypatch):
    gates = []

    def spy(circuit, **options):
        compiled = transpile(circuit, **options)
        gates.append([c.num_nonlocal_gates() for c in (circuit, compiled)])
        return compiled

    monkeypatch.setattr(qiskit_device_legacy, "transpile", spy)
    make(lambda: qml.CZ([0, 1]), lambda: espovm.fidelity([0.5] * 4), DEVICES["aer"](2), shots=10)()
    assert [2, 2] in gates
    assert all(before == after for before, after in gates)


@pytest.mark.slow
def test_noise_on_aer_reaches_the_measurement():
    model = aer_noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.1, 0.9]])
    device = qml.device("qiskit.aer", wires=1, noise_model=model, seed_simulator=1)
    circuit = make(
        lambda: qml.Hadamard(0), lambda: espovm.fidelity([0.5**0.5] * 2), device, **FEW_CIRCUITS
    )
    circuit()
    assert_close(circuit.estimates, 0.9, most=0.01)


@pytest.mark.slow
def test_a_noisy_fake_ibm_back_end_reads_low_but_near():
    device = qml.device(
        "qiskit.remote", wires=3, backend=FakeGuadalupeV2(), simulator={"seed_simulator": 1}
    )
    target = espovm.targets.ghz(3)
    options = {"shots": 4000, "shots_per_setting": 200, "layout": "line"}
    circuit = make(lambda: ghz(3), lambda: espovm.fidelity(target), device, **options)
    circuit()
    assert 0.7 < circuit.estimates.value < 1 - 5 * circuit.estimates.stderr


@pytest.mark.slow
def test_a_noise_transform_above_the_decorator_works_on_braket():
    circuit = make(lambda: qml.X(0), lambda: espovm.fidelity([0, 1]), DEVICES["braket_dm"](1))
    circuit = qml.noise.insert(circuit, qml.BitFlip, 0.25, position="end")
    circuit()
    assert_close(circuit.estimates, 0.75)


def readout_keyed_on(measurement):
    flips = {qml.noise.meas_eq(measurement): qml.noise.partial_wires(qml.BitFlip, 0.25)}
    return qml.add_noise(qml.device("default.mixed", wires=1, seed=1), qml.NoiseModel({}, flips))


def test_readout_noise_keyed_on_counts_is_seen():
    circuit = make(lambda: None, lambda: espovm.fidelity([1, 0]), readout_keyed_on(qml.counts))
    circuit()
    assert_close(circuit.estimates, 0.75)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (lambda: readout_keyed_on(qml.sample), r"keyed on qml\.sample"),
        (lambda: qml.device("default.mixed", wires=1, readout_prob=0.1), "readout_prob=0.1"),
    ],
)
def test_traps_are_refused_by_name(device, message):
    with pytest.raises(ValueError, match=message):
        make(lambda: None, espovm.shadow, device())()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_key_of_jax_does_not_repeat_the_samples(name):
    device = qml.device(name, wires=1, seed=jax.random.PRNGKey(0))
    word = qml.Z(0) + qml.Y(0)
    circuit = make(
        lambda: qml.H(0), lambda: espovm.expval(word), device, shots=400, sampler="circuits"
    )
    with qml.Tracker(device) as tracker:
        estimates = [(circuit(), circuit.estimates)[1] for _ in range(100)]
    assert_calibrated(estimates, 0)
    assert tracker.totals["shots"] == 40_000


def test_a_basis_state_after_a_gate_on_default_clifford():
    circuit = make(
        lambda: (qml.H(0), qml.BasisState(np.array([1, 1]), [1, 2])),
        lambda: espovm.expval(qml.Z(1) + qml.X(0) + 2 * qml.Z(2)),
        "default.clifford",
        wires=3,
        shots=400,
        sampler="circuits",
    )
    assert np.isclose(circuit(), -2)
