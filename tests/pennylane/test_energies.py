"""Pauli sums as a user meets them: in a called QNode, in a loop, and in files."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from matplotlib.figure import Figure

import pl_espovm as espovm
from tests.backends.stand_ins import Machine, Service, on_machine
from tests.devices import Fragile
from tests.hamiltonians import dense_sum, hydrogen
from tests.qnodes import assert_calibrated, assert_close, asymmetric, coverage, ghz, make, state_of

SAMPLES = Path(__file__).parents[1] / "samples"
NOISE = espovm.MeasurementNoise(0.01, readout=[(0.01, 0.08), (0.06, 0.0), 0.02, (0.03, 0.05)])


def excited(angle):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(angle, range(4))


def exact(operator, prepare=asymmetric, angle=0.7):
    state = state_of(prepare, 4, angle)
    return np.vdot(state, qml.matrix(operator, range(4)) @ state).real


def energy(operator, prepare=asymmetric, device="lightning.qubit", mitigate=None, **options):
    return make(prepare, lambda: espovm.expval(operator, mitigate=mitigate), device, 4, **options)


def estimate(circuit, angle=0.7):
    circuit(angle)
    return circuit.estimates


class Watched(qml.devices.DefaultQubit):
    """Notes the tapes of each batch."""

    name = "watched"

    def __init__(self):
        super().__init__(wires=4, seed=1)
        self.tapes = []

    def execute(self, circuits, execution_config=None):
        self.tapes += circuits
        return super().execute(circuits, execution_config)


def pairs_used(**options):
    device = Watched()
    energy(hydrogen(), lambda _: None, device, shots=200, **options)(0.0)
    return {tuple(op.wires) for tape in device.tapes for op in tape.operations if len(op.wires) > 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"simulate_noise": NOISE, "mitigate": NOISE, "layout": "line"},
        {"shots": 30, "simulate_noise": NOISE, "mitigate": NOISE},
    ],
    ids=["plain", "mitigated", "lottery"],
)
def test_first_calls_are_unbiased_with_honest_error_bars(options):
    options = {"shots": 5000, **options}
    estimates = [estimate(energy(dense_sum(), seed=k, **options)) for k in range(60)]
    assert_calibrated(estimates, exact(dense_sum()), slack=1.0 if options["shots"] > 30 else 2.0)


@pytest.mark.slow
def test_a_loop_learns_and_stays_honest_when_the_state_jumps():
    circuit, angles = energy(hydrogen(), excited, shots=3000), [0.0] * 2 + [0.1, -1.4]
    runs = [[estimate(circuit, angle) for angle in angles] for _ in range(50)]
    for angle, estimates in zip(angles, zip(*runs, strict=True), strict=True):
        assert_calibrated(estimates, exact(hydrogen(), excited, angle), slack=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 0.05])
def test_the_error_bar_allows_for_a_rare_shot_in_which_all_words_turn_over(field):
    """Two such shots are expected, so one run in seven sees none."""
    operator = qml.sum(*(qml.Z(k) + field * qml.X(k) for k in range(8)))

    def prepare(chance):
        qml.RY(2 * np.arcsin(np.sqrt(chance)), 0)
        for wire in range(7):
            qml.CNOT([wire, wire + 1])

    circuit = make(prepare, lambda: espovm.expval(operator), wires=8, shots=1000)
    assert coverage([estimate(circuit, 0.002) for _ in range(200)], 8 * 0.996) > 0.93


@pytest.mark.slow
def test_learning_pays_near_hartree_fock():
    """There the diagonal hardly varies, and a blind plan gives it half the shots."""
    options = {"shots": 20_000, "simulate_noise": espovm.MeasurementNoise()}
    circuit = energy(20 * qml.Z(0) + 9 * qml.Z(1) + hydrogen(), excited, **options)
    blind = espovm.shadow_tapes(qml.QNode(circuit.func, qml.device("default.qubit"), shots=20_000))
    assert np.std([circuit(0.0) for _ in range(30)]) < np.std([blind(0.0) for _ in range(30)])


def test_only_a_first_call_takes_a_pilot_and_every_shot_is_counted():
    device, scales = Watched(), iter([1.0, 2.0, 3.0])
    circuit = make(asymmetric, lambda: espovm.expval(next(scales) * hydrogen()), device, shots=4000)
    sent = [0]
    for calls in (1, 2, 3):
        assert_close(estimate(circuit), calls * exact(hydrogen()))
        assert sum(tape.shots.total_shots for tape in device.tapes) == calls * 4000
        sent.append(len(device.tapes))
    first, second, third = np.diff(sent)
    assert first == 2 * second == 2 * third


@pytest.mark.slow
def test_a_device_with_a_least_number_of_shots(tmp_path):
    machine = Machine(tmp_path, shots=(100, 2000))
    circuit = energy(dense_sum(), device=on_machine(machine, 4), shots=2000)
    assert_close(estimate(circuit), exact(dense_sum()), most=1.0)
    assert (len(machine.tasks), machine.shots_paid) == (1, 2000)


def test_ibm(monkeypatch):
    service = Service(monkeypatch)
    circuit = energy(
        hydrogen(), lambda _: ghz(2), service.device(4), shots=1000, shots_per_setting=100
    )
    assert_close(estimate(circuit), exact(hydrogen(), lambda _: ghz(2)))
    assert len(service.sent) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default.mixed", "default.qubit", "cirq.simulator"])
def test_the_circuits_of_entangled_groups_on_other_devices(name):
    options = {"sampler": "circuits", "mitigate": espovm.MeasurementNoise(1e-9), "layout": "line"}
    circuit = energy(dense_sum(), device=qml.device(name, wires=4), shots=1500, **options)
    assert_close(estimate(circuit), exact(dense_sum()))


def test_seventy_wires_of_a_stabilizer_state():
    chain = qml.sum(*(qml.Z(k) @ qml.Z(k + 1) + 0.5 * qml.X(k) for k in range(69)))
    operator = chain + 3 * qml.prod(*map(qml.X, range(70)))
    circuit = make(lambda _: ghz(70), lambda: espovm.expval(operator), "default.clifford", 70)
    assert_close(estimate(circuit), 72, most=0.2)


@pytest.mark.parametrize("shots", [2, 3, 7, 11, 50])
def test_any_number_of_shots_gives_an_estimate(shots):
    assert_close(estimate(energy(dense_sum(), shots=shots)), exact(dense_sum()), most=20)


def test_gates_are_used_only_where_mitigation_shows_that_they_pay():
    good, bad = espovm.MeasurementNoise(0.001), espovm.MeasurementNoise(0.3)
    star = [(2, 0), (2, 1), (2, 3)]
    assert not pairs_used()
    assert not pairs_used(mitigate=bad)
    assert {abs(a - b) for a, b in pairs_used(mitigate=good, layout="line")} == {1}
    assert {frozenset(p) for p in pairs_used(mitigate=good, layout=star)} == set(
        map(frozenset, star)
    )
    assert not pairs_used(mitigate=good, layout=[(0, 1), (2, 3)])


@pytest.mark.parametrize("mitigate", [None, espovm.MeasurementNoise(readout=0.02)])
def test_noise_that_is_not_undone_meets_no_gate(mitigate):
    noise = espovm.MeasurementNoise(0.5, readout=mitigate.readout if mitigate else 0)
    circuit = energy(hydrogen(), excited, mitigate=mitigate, shots=50_000, simulate_noise=noise)
    assert_close(estimate(circuit, -1.4), exact(hydrogen(), excited, -1.4), most=0.002)


def test_gates_keep_to_the_pairs_that_a_model_gives_a_rate():
    """So does ``from_backend``, whose other pairs would be routed."""
    chip = espovm.MeasurementNoise({(0, 2): 0.001, (2, 1): 0.001, (1, 3): 0.001})
    assert set(map(frozenset, pairs_used(mitigate=chip))) == set(map(frozenset, chip.two_qubit))


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"block_size": 1}, {"z_fraction": 0.3}, {"ensemble": "real"}])
def test_the_options_of_the_ensembles_keep_their_meaning(option):
    device = Watched()
    energy(qml.X(0) @ qml.X(1) + qml.Z(0), device=device, shots=400, **option)(0.7)
    assert len(device.tapes) > 100


def test_a_seed_fixes_the_sequence():
    first, second, other = (energy(dense_sum(), shots=5000, seed=seed) for seed in (3, 3, 4))
    runs = [[float(each(angle)) for angle in (0.1, 0.2, 0.3)] for each in (first, second, other)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [3, 8, 12, 20])
@pytest.mark.parametrize("restart", [False, True])
def test_a_failure_in_a_pilot_a_value_or_a_gradient_loses_nothing(tmp_path, limit, restart):
    def start(device, folder):
        return energy(hydrogen(), device=device, shots=2000, checkpoint=folder)

    def step(circuit):
        angle = torch.tensor(0.7, requires_grad=True)
        circuit(angle).backward()
        return float(circuit.estimates)

    whole, device, done = Fragile(), Fragile(limit), []
    unbroken, circuit = start(whole, None), start(device, tmp_path)
    step(unbroken), step(unbroken)
    with pytest.raises(ConnectionError):
        done.extend(step(circuit) for _ in range(2))
    if restart:
        circuit = start(device, tmp_path)
        assert [step(circuit) for _ in range(2)][: len(done)] == done
    else:
        done += [step(circuit) for _ in range(2 - len(done))]
    assert device.ran == whole.ran


def descend(circuit, angle):
    angle = torch.tensor(angle, requires_grad=True)
    circuit(angle).backward()
    return float(angle.grad)


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("in_gradient", [False, True])
def test_a_restart_in_the_middle_of_a_loop_pays_nothing_again(tmp_path, named, in_gradient):
    """The new QNode has no lessons, and never saw the coefficients that made the groups."""
    values, words = dense_sum().terms()
    first, last = qml.dot(values[:12], words[:12]), qml.dot(values[12:24], words[:12])
    device, asked = Fragile(), [first]

    def start(folder):
        return make(asymmetric, lambda: espovm.expval(asked[-1]), device, checkpoint=folder)

    circuit = start(tmp_path if named else None)
    descend(circuit, 0.1)
    asked.append(last)
    groups = device.ran // 4  # The pilot, the value and two shifts.
    device.limit = device.ran + 1 + groups * in_gradient
    with pytest.raises(ConnectionError) as failure:
        descend(circuit, 0.7)
    circuit = start(failure.value.checkpoint)
    slope = descend(circuit, 0.7)
    assert device.ran == 7 * groups
    assert_close(circuit.estimates, exact(last), most=0.01)
    shifted = [exact(last, angle=0.7 + sign * np.pi / 2) for sign in (1, -1)]
    assert slope == pytest.approx((shifted[0] - shifted[1]) / 2, abs=0.02)
    circuit(0.8)
    assert device.ran == 8 * groups


@pytest.mark.slow
def test_a_restart_fetches_the_job_of_an_energy_that_was_under_way(tmp_path):
    machine = Machine(tmp_path / "tasks")

    def start():
        options = {"checkpoint": tmp_path / "run", "shots": 6000, "shots_per_setting": 50}
        return energy(hydrogen(), device=on_machine(machine, 4), **options)

    def interrupt():
        raise KeyboardInterrupt

    circuit = start()
    circuit(0.1)
    machine.aws_session.on_poll = interrupt
    with pytest.raises(KeyboardInterrupt):
        circuit(0.7)
    machine.aws_session.on_poll = lambda: None
    assert_close(estimate(start()), exact(hydrogen()), most=0.01)
    assert machine.shots_paid == 12_000


def test_a_checkpoint_gives_no_sum_the_shots_that_were_shared_out_for_another(tmp_path):
    device = Fragile()
    for scale in (1, 100):
        energy(scale * qml.X(0) + qml.Z(0), device=device, shots=400, checkpoint=tmp_path)(0.7)
    assert device.ran == 4


@pytest.mark.slow
@pytest.mark.parametrize("shots", [20, 40_000])
def test_gradients_in_the_circuit_and_in_the_coefficients(shots):
    words = dense_sum().terms()[1]
    start = np.array(dense_sum().terms()[0]) * (np.arange(60) > 1)
    values, angle = torch.tensor(start, requires_grad=True), torch.tensor(0.7, requires_grad=True)
    circuit = make(asymmetric, lambda: espovm.expval(qml.dot(values, words)), wires=4, shots=shots)
    runs = []
    for _ in range(30 if shots > 20 else 50):
        slope, slopes = torch.autograd.grad(circuit(angle), [angle, values])
        runs.append([slope, slopes.numpy() @ start, slopes.sum(), *slopes[: 60 * (shots > 20)]])
    operator, means = qml.dot(start, words), [exact(word) for word in words]
    shifted = [exact(operator, angle=0.7 + sign * np.pi / 2) for sign in (1, -1)]
    truth = [(shifted[0] - shifted[1]) / 2, exact(operator), sum(means), *means][: len(runs[0])]
    errors = np.abs(np.mean(runs, axis=0) - truth)
    assert (errors <= 5.5 * np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs)) + 1e-9).all()


@pytest.mark.parametrize("count", [3, 16])
def test_the_entries_of_a_density_matrix_of_fermions_are_one_call(count):
    hops = [qml.FermiC(p) * qml.FermiA(q) for p in range(4) for q in range(4)][:count]
    operators = [qml.jordan_wigner(hop + hop.adjoint()) for hop in hops]
    device = Watched()
    circuit = make(asymmetric, lambda: list(map(espovm.expval, operators)), device, shots=6000)
    for found, operator in zip(estimate(circuit), operators, strict=True):
        assert_close(found, exact(operator))
    assert sum(tape.shots.total_shots for tape in device.tapes) == 6000


def test_broadcasts_and_shot_vectors_share_one_pilot():
    device = Watched()
    circuit = energy(hydrogen(), excited, device, shots=[3000, 2000])
    values = circuit(np.array([0.3, -1.0]))
    truth = [exact(hydrogen(), excited, angle) for angle in (0.3, -1.0)]
    assert np.array(values) == pytest.approx(np.array([truth, truth]), abs=0.03)
    assert sum(tape.shots.total_shots for tape in device.tapes) == 10_000
    first = len(device.tapes)
    circuit(np.array([0.3, -1.0]))
    each = (len(device.tapes) - first) / 4
    assert first == (4 + 1) * each


def tailored(shots=4000, **options):
    return make(
        asymmetric, lambda: espovm.shadow(tailor_to=dense_sum()), wires=4, shots=shots, **options
    )


@pytest.mark.parametrize("shots", [20, 4000])
def test_a_tailored_shadow_is_planned_run_saved_and_pooled(tmp_path, shots):
    circuit = tailored(shots, layout="line")
    espovm.plan(circuit)(0.7).save(tmp_path / "plan")
    experiment = espovm.load(tmp_path / "plan")
    results = qml.execute(experiment.tapes, qml.device("lightning.qubit", wires=4), cache=False)
    shadow = experiment.from_counts(results, first_wire="left") + circuit(0.7)
    shadow.save(tmp_path / "shadow")
    loaded = espovm.load(tmp_path / "shadow")
    assert (loaded.ensemble, loaded.num_shots) == ("tailored", 2 * shots)
    assert float(loaded.expval(dense_sum())) == float(shadow.expval(dense_sum()))
    assert_close(loaded.expval(dense_sum()), exact(dense_sum()), most=5 / np.sqrt(shots))


def test_a_tailored_shadow_answers_what_it_reads_and_refuses_the_rest():
    shadow = make(asymmetric, lambda: espovm.shadow(tailor_to=hydrogen()), wires=4)(0.7)
    other = qml.Z(0) @ qml.Z(1) @ qml.Z(3) - 2 * qml.Z(2)
    assert_close(shadow.expval(other), exact(other))
    for ask, question in [(shadow.expval, qml.X(0) + qml.Z(1)), (shadow.fidelity, np.ones(16) / 4)]:
        with pytest.raises(ValueError, match="tailor_to"):
            ask(question)


def test_a_group_that_was_not_run_widens_the_error_bar():
    operator = qml.Z(0) @ qml.Z(1) @ qml.Z(2) + 0.5 * qml.X(0) @ qml.X(1) @ qml.X(2)
    circuit = make(lambda: None, lambda: espovm.shadow(tailor_to=operator), wires=3, shots=400)
    experiment = espovm.plan(circuit)()
    lost = [any(op.name == "Hadamard" for op in tape.operations) for tape in experiment.tapes]
    counts = [{} if gone else {"000": n} for gone, n in zip(lost, experiment.shots, strict=True)]
    with pytest.warns(UserWarning):  # noqa: PT030
        found = experiment.from_counts(counts, first_wire="left").expval(operator)
    assert (float(found), float(found.stderr)) == pytest.approx((1, 0.5), abs=0.01)


@pytest.mark.parametrize("name", ["commuting", "lottery"])
def test_stored_shadows_open(name):
    shadow = espovm.load(SAMPLES / f"shadow_{name}_v2.espovm")
    for mitigate, value in zip((None, NOISE), shadow.metadata["energies"], strict=True):
        assert float(shadow.expval(dense_sum(), mitigate=mitigate)) == pytest.approx(value)
    assert_close(shadow.expval(dense_sum(), mitigate=NOISE), exact(dense_sum()), most=0.3)


def test_a_monitor_follows_an_energy_beside_a_fidelity():
    asked = {"state": state_of(excited, 4, -1.4), "$energy": hydrogen()}
    collect = make(excited, lambda: espovm.shadow(tailor_to=asked), wires=4, shots=20_000)
    monitor = espovm.Monitor(collect, asked)
    for angle in (0.0, -1.4):
        found = monitor.step(angle)
        assert_close(found["$energy"], exact(hydrogen(), excited, angle), most=0.01)
        assert_close(found["state"], np.cos((angle + 1.4) / 2) ** 2)
    assert monitor.reached("state", 0.8)
    assert monitor.reached("$energy", 0.5)
    with pytest.raises(ValueError, match="is an observable"):
        monitor.lower_bound("$energy")
    left, right = monitor.plot(Figure().subplots()).figure.axes
    assert (left.get_ylabel(), right.get_ylabel()) == ("fidelity", "$energy")
    assert list(right.lines[0].get_ydata()) == [row["value"] for row in monitor.history[1::2]]
    assert left.lines[0].get_color() != right.lines[0].get_color()
    with pytest.raises(ValueError, match="wires"):
        espovm.Monitor(collect, {"elsewhere": qml.Z(9)}).step(0.0)
