"""Mid-circuit measurements, resets, feed-forward and post-selection in the preparation."""

from functools import reduce
from operator import xor

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator, noise

import pl_espovm as espovm
from tests.gradients import leaf
from tests.qnodes import assert_close, make

PAIR = np.array([0.6, 0, 0, 0.8])


def fused_ghz(n, angle=np.pi / 2):
    """GHZ on the wires 0 to n - 1 at constant depth. The next n - 1 wires read the parities."""
    qml.RY(angle, 0)
    for wire in range(1, n):
        qml.Hadamard(wire)
    for wire in range(n - 1):
        qml.CNOT([wire, n + wire])
        qml.CNOT([wire + 1, n + wire])
    parities = [qml.measure(n + wire) for wire in range(n - 1)]
    for wire in range(1, n):
        qml.cond(reduce(xor, parities[:wire]), qml.X)(wire)


def ghz_fidelity(n, device, mitigate=None, **options):
    def measure():
        return espovm.fidelity(espovm.targets.ghz(n), range(n), mitigate=mitigate)

    return make(lambda *angle: fused_ghz(n, *angle), measure, device, 2 * n - 1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("options", [{"shots": None}, {}, {"sampler": "circuits", "shots": 400}])
def test_ghz_at_constant_depth_has_its_fidelity_and_gradient(device, options):
    if "sampler" in options:
        options = {**options, "shots_per_setting": 8}
    circuit = ghz_fidelity(3, device, **options)
    circuit(0.7)
    assert_close(circuit.estimates, (1 + np.sin(0.7)) / 2)
    assert_close(espovm.gradient(circuit)(leaf()), np.cos(0.7) / 2)


@pytest.mark.slow
def test_forty_qubits_on_the_clifford_device():
    circuit = ghz_fidelity(40, "default.clifford")
    circuit()
    assert_close(circuit.estimates, 1, most=0.02)


def branching(x):
    """Reuses and resets wires, and has conditions that are no parities."""
    qml.RY(x[0], 0)
    qml.RX(x[1], 2)
    qml.CNOT([0, 1])
    a, b = qml.measure(0, reset=True), qml.measure(2)
    qml.cond(a & ~b, qml.RY, qml.RX)(x[2], 1)
    qml.cond(b, qml.CRY)(x[0] * x[2], [1, 0])
    qml.cond(a + b == 1, qml.Hadamard)(0)
    qml.cond(qml.measure(1), qml.RY)(0.4, 0)


X = [0.9, 1.3, 0.6]


def reference(prepare):
    """The fidelity to PAIR by PennyLane's own deferral and backpropagation."""
    return qml.QNode(
        lambda x: (prepare(x), qml.expval(qml.Hermitian(np.outer(PAIR, PAIR), [0, 1])))[1],
        qml.device("default.qubit"),
    )


def pair(prepare, device="default.qubit", wires=3, **options):
    return make(prepare, lambda: espovm.fidelity(PAIR, [0, 1]), device, wires, **options)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "default.mixed"])
def test_exact_values_and_gradients_need_no_spare_wires(device):
    circuit, x = pair(branching, device, shots=None), qml.numpy.array(X)
    assert circuit(X) == pytest.approx(reference(branching)(X))
    assert qml.grad(circuit)(x) == pytest.approx(qml.grad(reference(branching))(x))
    y = leaf(X)
    assert torch.autograd.grad(circuit(y), y)[0] == pytest.approx(qml.grad(circuit)(x))


def remote(backend, wires):
    return qml.device("qiskit.remote", wires=wires, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    [
        lambda: qml.device("lightning.qubit", wires=3, seed=1),
        lambda: qml.device("default.mixed", wires=5, seed=1),
        lambda: qml.device("braket.local.qubit", wires=5),
        lambda: remote(AerSimulator(seed_simulator=1), 3),
    ],
)
def test_circuits_run_natively_or_deferred(device):
    circuit = pair(branching, device(), sampler="circuits", shots=2000, shots_per_setting=50)
    circuit(X)
    assert_close(circuit.estimates, reference(branching)(X), most=0.06)


def test_a_device_that_must_defer_says_how_many_wires_it_lacks():
    with pytest.raises(ValueError, match="1 spare wires here, and the device has 0"):
        pair(branching, "default.mixed", sampler="circuits")(X)
    with pytest.raises(ValueError, match="2 spare wires"):
        pair(branching, sampler="circuits", qnode={"mcm_method": "deferred"})(X)


def misreading(rate):
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[1 - rate, rate], [rate, 1 - rate]])
    return model


@pytest.mark.slow
def test_readout_errors_on_aer_reach_the_feed_forward():
    device = remote(AerSimulator(noise_model=misreading(0.05), seed_simulator=1), 5)
    circuit = ghz_fidelity(3, device, espovm.MeasurementNoise(readout=0.05), shots=20_000)
    circuit()
    assert_close(circuit.estimates, 0.95**2, most=0.012)


@pytest.mark.slow
def test_the_aer_plugin_defers_or_names_its_limit():
    clean = qml.device("qiskit.aer", wires=5, seed_simulator=1)
    circuit = ghz_fidelity(3, clean, shots=2000, shots_per_setting=50)
    circuit(0.7)
    assert_close(circuit.estimates, (1 + np.sin(0.7)) / 2)
    device = qml.device("qiskit.aer", wires=5, noise_model=misreading(0.05))
    with pytest.raises(ValueError, match=r"plugin's.*cannot measure within.*qiskit\.remote"):
        ghz_fidelity(3, device)()


@pytest.mark.filterwarnings("ignore:on the qubits")
def test_feed_forward_compiles_for_a_chip():
    chip = GenericBackendV2(3, coupling_map=[(0, 1), (1, 2)], control_flow=True, seed=1)
    circuit = ghz_fidelity(2, remote(chip, 3), shots=1000, shots_per_setting=50)
    assert circuit() > 0.7


def heralded(x):
    qml.RY(x[0], 0)
    qml.RY(x[1], 2)
    qml.CNOT([0, 1])
    qml.CNOT([0, 2])
    qml.RY(x[2], 2)
    qml.cond(qml.measure(2, postselect=1), qml.RY)(0.3, 1)


def chance():
    tape = qml.tape.make_qscript(heralded)(X)
    return qml.device("default.qubit").execute(
        qml.tape.QuantumScript(tape.operations[:5], [qml.probs(2)])
    )[1]


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
@pytest.mark.parametrize("sampler", ["auto", "circuits"])
def test_post_selection_keeps_the_shots_that_pass_and_counts_them(device, sampler):
    def measure():
        return espovm.fidelity(PAIR, [0, 1]), espovm.shadow([0, 1])

    circuit = make(heralded, measure, device, 3, sampler=sampler, shots=8000)
    _, shadow = circuit(X)
    assert_close(circuit.estimates[0], reference(heralded)(X), most=0.03)
    assert abs(shadow.num_shots - 8000 * chance()) < 5 * np.sqrt(8000 / 4)
    assert circuit.estimates[0].num_shots == shadow.num_shots


def test_a_projector_post_selects_a_measured_wire():
    circuit = pair(lambda: (qml.Hadamard(0), qml.CNOT([0, 1]), qml.Projector([1], 0)), shots=None)
    assert circuit() == pytest.approx(0.64)


def test_the_gradient_after_post_selection_is_right_or_refused():
    x, exact = qml.numpy.array(X), pair(heralded, shots=None)
    for slopes in (qml.grad, qml.gradients.param_shift, espovm.gradient):
        with pytest.raises(ValueError, match=r"post-selects.*finite-diff"):
            slopes(exact)(x)
    found = qml.grad(exact.update(diff_method="finite-diff"))(x)
    assert found == pytest.approx(qml.grad(reference(heralded))(x), abs=1e-5)


@pytest.mark.parametrize("sampler", ["auto", "circuits"])
@pytest.mark.parametrize("angle", [0, 1e-4])
def test_an_outcome_that_does_not_occur_is_refused(sampler, angle):
    circuit = pair(lambda: (qml.RY(angle, 2), qml.measure(2, postselect=1)), sampler=sampler)
    with pytest.raises(ValueError, match="post-select"):
        circuit()


@pytest.mark.slow
def test_a_checkpoint_tells_conditions_and_selections_apart(tmp_path):
    def run(flip, bit):
        def prepare():
            qml.Hadamard(2)
            qml.Hadamard(3)
            qml.cond(qml.measure(2) == flip, qml.X)(0)
            qml.measure(3, postselect=bit)

        options = {"sampler": "circuits", "shots": 200, "shots_per_setting": 2}
        circuit = pair(prepare, wires=4, checkpoint=tmp_path, **options)
        with qml.Tracker(circuit.device) as tracker:
            return circuit(), bool(tracker.totals)

    first, again = run(0, 0), run(0, 0)
    assert (first[1], again) == (True, (first[0], False))
    assert run(1, 0)[1]


@pytest.mark.slow
def test_a_plan_defers_and_the_transform_refuses_post_selection():
    experiment = espovm.plan(pair(branching, wires=5, shots=2000, shots_per_setting=50))(X)
    counts = qml.execute(experiment.tapes, qml.device("lightning.qubit", seed=1), cache=False)
    assert_close(experiment.from_counts(counts, "left").fidelity(PAIR), reference(branching)(X))
    with pytest.raises(ValueError, match="post-selects"):
        espovm.shadow_tapes(pair(heralded).construct([X], {}))


@pytest.mark.slow
def test_shadow_tapes_leave_the_measurements_to_the_device():
    tape = pair(branching, shots=1000).construct([X], {})
    tapes, process = espovm.shadow_tapes(tape, seed=1, shots_per_setting=10)
    value = process(qml.execute(tapes, qml.device("lightning.qubit", seed=1), cache=False))
    assert value == pytest.approx(reference(branching)(X), abs=5 * 0.04)


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda: qml.pauli_measure("XX", [0, 1]), "another basis"),
        (lambda: qml.cond(qml.measure(0), qml.BitFlip)(0.1, 1), "no unitary gate"),
        (lambda: qml.cond(sum(qml.measure(2) for _ in range(13)) == 2, qml.X)(1), "limit is 12"),
    ],
)
def test_what_cannot_be_run_is_refused(prepare, message):
    with pytest.raises(ValueError, match=message):
        pair(prepare)()


def both(x, gate=qml.X):
    qml.RY(x[0], 0)
    qml.RY(x[1], 1)
    a, b = qml.measure(0), qml.measure(1)
    qml.cond(a, lambda: qml.cond(b, gate)(2))()


def third_wire(prepare, device="lightning.qubit", **options):
    return make(prepare, lambda: espovm.expval(qml.Z(2)), device, 3, **options)


BOTH = 1 - 2 * (np.sin(0.5) * np.sin(1)) ** 2


@pytest.mark.parametrize(
    ("device", "options"),
    [
        (lambda: "lightning.qubit", {}),
        (lambda: "default.qubit", {"shots": None}),
        (lambda: "default.mixed", {"shots": None}),
        (lambda: qml.device("default.tensor", wires=3), {"shots": None}),
        (lambda: "lightning.qubit", {"sampler": "circuits", "shots": 1000}),
        (lambda: "default.mixed", {"sampler": "circuits"}),
        (lambda: "default.qubit", {"sampler": "circuits", "qnode": {"mcm_method": "deferred"}}),
        (lambda: remote(AerSimulator(seed_simulator=1), 3), {}),
    ],
)
def test_a_condition_in_a_condition(device, options):
    circuit = third_wire(both, device(), **options)
    circuit([1.0, 2.0])
    assert round(BOTH, 3) == 0.675
    assert_close(circuit.estimates, BOTH, most=0.03)


def test_a_condition_in_a_condition_in_a_plan_and_in_tapes():
    device, circuit = qml.device("lightning.qubit", seed=1), third_wire(both, shots=1000)
    experiment = espovm.plan(circuit)([1.0, 2.0])
    counts = qml.execute(experiment.tapes, device, cache=False)
    assert_close(experiment.from_counts(counts, "left").expval(qml.Z(2)), BOTH, most=0.03)
    tape = qml.tape.make_qscript(lambda: (both([1, 2]), espovm.expval(qml.Z(2))), shots=1000)()
    tapes, process = espovm.shadow_tapes(tape, seed=1)
    assert process(qml.execute(tapes, device, cache=False)) == pytest.approx(BOTH, abs=5 * 0.024)


def test_a_trained_gate_under_two_conditions():
    def prepare(x):
        both(x, lambda wire: qml.RX(x[2], wire))

    def exact(x):
        return 1 - (qml.math.sin(x[0] / 2) * qml.math.sin(x[1] / 2)) ** 2 * (1 - qml.math.cos(x[2]))

    x = qml.numpy.array([1.0, 2.0, 2.5])
    assert qml.grad(third_wire(prepare, shots=None))(x) == pytest.approx(qml.grad(exact)(x))
    slopes = espovm.gradient(third_wire(prepare))(x)
    for k, slope in enumerate(qml.grad(exact)(x)):
        assert_close(slopes[k], slope, most=0.02)


@pytest.mark.parametrize(
    ("wrap", "angle"),
    [
        (lambda turn: qml.adjoint(turn)(), -1),
        (lambda turn: qml.ctrl(turn, 1)(), 1),
        (lambda turn: qml.ctrl(turn, 1, control_values=0)(), 0),
        (lambda turn: qml.prod(lambda: (turn(), qml.Z(1), turn()))(), 2),
        (lambda turn: qml.adjoint(qml.ctrl(turn, 1))(), -1),
    ],
)
def test_a_condition_inside_another_operator_is_not_lost(wrap, angle):
    def prepare():
        qml.Hadamard(0)
        qml.X(1)
        qml.RY(0.5, 2)
        outcome = qml.measure(0)
        wrap(lambda: qml.cond(outcome, qml.RY)(1.0, 2))

    assert third_wire(prepare, shots=None)() == pytest.approx(
        (np.cos(0.5) + np.cos(0.5 + angle)) / 2
    )


def collapsed():
    qml.RY(0.7, 0)
    qml.CNOT([0, 1])
    qml.measure(0)
    return espovm.fidelity(np.kron(PAIR, [1, 0]))


def test_a_collapse_is_not_lost_by_deferring_it():
    device = qml.device("default.qubit", wires=3)
    deferred = espovm.with_shadows(qml.defer_measurements(qml.QNode(collapsed, device)))
    assert deferred() == pytest.approx(0.393, abs=5e-4)
    with pytest.raises(ValueError, match="wires="):
        espovm.with_shadows(qml.QNode(qml.defer_measurements(collapsed), device))()
    (tape,), _ = qml.defer_measurements(qml.tape.make_qscript(collapsed, shots=100)())
    with pytest.raises(ValueError, match="wires="):
        espovm.shadow_tapes(tape, device_wires=range(3))
