"""Verbatim programs on stand-ins for Braket's chips: exactly first, and then with their noise."""

import inspect
import warnings
from functools import partial
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import torch
from braket.aws import DirectReservation
from braket.circuits import Circuit as BraketCircuit
from braket.emulation.local_emulator import LocalEmulator
from braket.error_mitigation import Debias
from braket.pennylane_plugin import PSWAP, GPi2
from scipy.stats import unitary_group

import pl_espovm as espovm
from pl_espovm._backends import braket
from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._backends.tapes import circuit_tape
from pl_espovm._circuits.gates import Gate
from pl_espovm._schemes.plan import Circuit
from tests.backends.braket_chips import (
    BROKEN_PAIR,
    MADE_UP,
    REAL,
    Qpu,
    RefusedError,
    gates_of,
    measured_by,
)
from tests.backends.killed_braket_run import EXACT, certify, tilted
from tests.backends.stand_ins import PROGRAM, SETS
from tests.qnodes import assert_close, ghz, make, needs_data, state_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")
ON_REAL = [pytest.param(name, marks=[needs_data, pytest.mark.slow]) for name in REAL]
BARRIER = Gate("barrier", (0, 1, 2))


def sent(qpu, wires, ops, gates, read, **options):
    """Compile one circuit and have the chip take it. Return it with its exact chances."""
    backend = backend_for(qpu.device(wires), **options)
    circuit = Circuit(qml.tape.QuantumScript(ops, trainable_params=[]), gates, read, 100)
    (program,) = backend.compile([circuit])
    backend.submit([program], 100, None).wait()
    ran = qpu.circuits[-1]
    assert qpu.sizes[-1] <= program.size
    order = [measured_by(ran).index(qubit) for qubit in program.read]
    chances = qpu.chances(ran, noise=()).reshape((2,) * len(read)).transpose(order).ravel()
    tape = circuit_tape(circuit).copy(measurements=[qml.probs(read)], shots=None)
    assert np.allclose(chances, qml.execute([tape], qml.device("default.qubit"))[0], atol=1e-9)
    return ran


def names_of(circuit):
    return [name for name, _, _ in gates_of(circuit)]


def places_of(qpu):
    return {tuple(measured_by(circuit)) for circuit in qpu.circuits}


def quiet(tmp_path, name="iqm"):
    return Qpu(tmp_path / "service", name, noise=())


@pytest.mark.parametrize("name", [*MADE_UP, *ON_REAL])
def test_any_circuit_is_compiled_exactly(tmp_path, name):
    rng, (a, b, c, d, e) = np.random.default_rng(1), ("a", 3, "c", 0, "e")
    ops = [
        qml.StatePrep(unitary_group.rvs(4, random_state=rng)[0], [d, a]),
        qml.Rot(0.3, 1.1, -2.0, b),
        qml.Toffoli([a, b, e]),
        qml.Barrier([a, e]),
        qml.QubitUnitary(unitary_group.rvs(4, random_state=rng), [e, d]),
        qml.adjoint(qml.IsingXY(0.7, [b, d])),
        qml.GlobalPhase(0.2),
        GPi2(0.4, a),
        PSWAP(0.5, [a, d]),
        qml.ctrl(qml.GlobalPhase(0.8), b),
    ]
    gates = [Gate("cz", (0, 1)), Gate("sdg", (0,)), Gate("cx", (2, 0)), BARRIER, Gate("cz", (1, 2))]
    gates += [Gate("h", (0,)), Gate("ry", (1,), (0.4,)), Gate("h", (2,))]
    qpu = quiet(tmp_path, name)
    with warnings.catch_warnings(action="ignore"):  # It is routed.
        circuit = sent(qpu, [a, b, c, d, e], ops, gates, (e, a, b))
    sent(qpu, [a, b, c, d, e], [], [], (c, d))
    if name in REAL:
        LocalEmulator.from_device_properties(qpu.properties).validate(circuit)


@pytest.mark.parametrize("name", MADE_UP)
def test_nothing_merges_across_a_barrier_or_into_the_measurement(tmp_path, name):
    cx, h = Gate("cx", (0, 1)), Gate("h", (2,))
    ran = sent(quiet(tmp_path, name), 3, [qml.H(2)], [h, cx, BARRIER, cx, h, BARRIER, h], (0, 1, 2))
    gates = [qubits for kind, qubits, _ in gates_of(ran) if kind not in ("rz", "barrier")]
    pairs = [qubits for qubits in gates if len(qubits) == 2]
    (alone,) = set(measured_by(ran)).difference(*pairs)
    assert (len(pairs), gates.count((alone,))) == (2, 4)
    assert names_of(ran).count("barrier") == (3 if name in ("iqm", "rigetti") else 0)


def test_the_stand_in_refuses_what_a_chip_would(tmp_path):
    qpu = quiet(tmp_path, "rigetti")
    for inside, shots, reason in [
        (BraketCircuit().h(1), 100, "gate h"),
        (BraketCircuit().rx(1, 0.3), 100, "0.3"),
        (BraketCircuit().cz(1, 3), 100, "pair"),
        (BraketCircuit().rz(0, 1), 100, "qubits"),
        (BraketCircuit().rz(1, 1), 5, "5 shots"),
    ]:
        with pytest.raises(RefusedError, match=reason):
            qpu.run(BraketCircuit().add_verbatim_box(inside).measure(inside.qubits), shots)


def test_a_device_is_placed_once_on_the_best_qubits(tmp_path):
    qpu = quiet(tmp_path)
    device, best = qpu.device(2), espovm.best_qubits(qpu, 2)
    assert str(best) in str(espovm.plan(certify(device))())
    qpu.properties.standardized.oneQubitProperties[str(best[0])].oneQubitFidelity[1].fidelity = 0.7
    assert espovm.best_qubits(qpu, 2) != best
    certify(device, shots=1000)()
    espovm.calibrate(device, shots=400, circuits=20, seed=1)
    assert places_of(qpu) == {tuple(sorted(best))}


def test_asked_qubits_are_used_followed_and_kept_in_the_record(tmp_path):
    qpu = quiet(tmp_path)
    device = qpu.device(2)
    shadow = make(tilted, espovm.shadow, device, shots=1000, shots_per_setting=50, qubits=[9, 4])()
    espovm.calibrate(device, shots=400, circuits=20, seed=1)
    assert places_of(qpu) == {(4, 9)}
    other = espovm.calibrate(device, shots=400, circuits=20, seed=1, qubits=[7, 8])
    assert places_of(qpu) == {(4, 9), (7, 8)}
    with pytest.warns(UserWarning, match=r"qubits \[7, 8\], but the wires were measured on \[9, 4"):
        shadow.fidelity([1, 0, 0, 0], mitigate=other)


@pytest.mark.parametrize(
    ("qubits", "message"),
    [
        ([1, 1], "different physical qubits"),
        ([1, 2.0], "different physical qubits"),
        (3, "different physical qubits"),
        ([1, 2, 3], "the device has 2 wires"),
        ([1, 10], "from 0 to 9"),
        ([0, 1], r"qubits \[0\] are not operational"),
    ],
)
def test_bad_qubits_are_refused_before_any_shot(tmp_path, qubits, message):
    qpu = quiet(tmp_path)
    with pytest.raises(ValueError, match=message):
        certify(qpu.device(2), qubits=qubits)()
    assert not qpu.tasks


def test_qubits_that_cannot_be_chosen_warn(tmp_path):
    for device in (quiet(tmp_path, "ionq").device(2), "default.qubit", "braket.local.qubit"):
        device = qml.device(device, wires=2) if isinstance(device, str) else device
        with pytest.warns(UserWarning, match="no choice of qubits"):
            assert "[4, 5]" not in str(espovm.plan(certify(device, qubits=[4, 5]))())


def test_routing_avoids_a_broken_pair_and_warns_where_it_cannot(tmp_path):
    qpu, bell = quiet(tmp_path), [qml.H(0), qml.CNOT([0, 1])]
    with pytest.warns(UserWarning, match="routing takes .* the preparation from 1 to"):
        ran = sent(qpu, 2, bell, [], (0, 1), qubits=BROKEN_PAIR)
    assert measured_by(ran) == list(BROKEN_PAIR)
    assert not any(set(on) == set(BROKEN_PAIR) for name, on, _ in gates_of(ran) if name == "cz")
    qpu.properties.standardized.twoQubitProperties["4-9"].twoQubitGateFidelity[0].fidelity = 0.5
    with pytest.warns(UserWarning, match=r"gate on \[3, 4\], which the chip reports as broken"):
        sent(qpu, 2, bell, [], (0, 1), qubits=BROKEN_PAIR)


def test_gates_that_fit_no_path_get_a_place_without_swaps(tmp_path):
    star = [qml.H(0), *(qml.CNOT([0, wire]) for wire in (1, 2, 3))]
    ran = sent(quiet(tmp_path), 6, star, [], (0, 1, 2, 3))
    assert (names_of(ran).count("cz"), measured_by(ran)) == (3, [2, 6, 7, 8])


@pytest.mark.parametrize("name", ["iqm", "rigetti", "ionq"])
def test_verbatim_true_takes_any_gate_and_merges_none(tmp_path, name):
    def echo():
        tilted()
        qml.X(0)
        qml.X(0)

    counts = []
    for verbatim in (False, True):
        qpu = quiet(tmp_path, name)
        circuit = certify(qpu.device(2, verbatim=verbatim), echo, checkpoint=tmp_path / "run")
        circuit()
        assert_close(circuit.estimates, EXACT, most=0.06)
        counts.append(sum(kind != "rz" for kind in names_of(qpu.circuits[0])))
    assert counts[1] == counts[0] + 2


@pytest.mark.parametrize("name", ["iqm", "rigetti"])
def test_all_shifts_have_the_same_pulses(tmp_path, name):
    qpu = quiet(tmp_path, name)
    circuit = certify(qpu.device(2), shots=1000)
    espovm.gradient(circuit)(torch.tensor(np.pi / 2, requires_grad=True))
    pulses = [[name for name in names_of(each) if name != "rz"] for each in qpu.circuits]
    assert len(pulses) >= 20
    assert len({tuple(names[: names.index("barrier")]) for names in pulses}) == 1


def flipped(op, **_):
    qml.X(op.wires)


def test_a_transform_on_the_device_reaches_the_measurement(tmp_path):
    qpu = quiet(tmp_path)
    device = qml.noise.add_noise(qpu.device(1), qml.NoiseModel({qml.noise.op_eq(qml.H): flipped}))
    circuit = make(lambda: qml.RY(np.pi / 2, 0), lambda: espovm.expval(qml.X(0)), device, shots=200)
    assert circuit() == -1
    assert {"prx", "barrier"} == set().union(*map(names_of, qpu.circuits))


def test_a_run_resumes_on_its_qubits_when_the_chip_has_drifted(tmp_path):
    first, second = quiet(tmp_path), quiet(tmp_path)
    first.properties.action[SETS].maximumExecutables = 10
    run = first.run
    first.run = lambda *args, **more: 1 / 0 if first.tasks else run(*args, **more)
    with pytest.raises(ZeroDivisionError):
        certify(first.device(2), checkpoint=tmp_path / "run")()
    ((qubit, _),) = places_of(first)
    second.properties.standardized.oneQubitProperties[str(qubit)].oneQubitFidelity[1].fidelity = 0.7
    circuit = certify(second.device(2), checkpoint=tmp_path / "run")
    circuit()
    assert_close(circuit.estimates, EXACT, most=0.06)
    assert (places_of(second), second.shots_paid) == (places_of(first), 2000)


def test_a_run_that_the_service_placed_is_resumed_that_way(tmp_path):
    first, second = quiet(tmp_path), quiet(tmp_path)
    first.properties.action[SETS].maximumExecutables = 10
    first.properties.action[PROGRAM].supportedPragmas = []
    run = first.run
    first.run = lambda *args, **more: 1 / 0 if first.tasks else run(*args, **more)
    with pytest.raises(ZeroDivisionError), pytest.warns(UserWarning, match="takes no verbatim"):
        certify(first.device(2), checkpoint=tmp_path / "run")()
    circuit = certify(second.device(2), checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="began without qubits"):
        circuit()
    assert_close(circuit.estimates, EXACT, most=0.06)
    assert (places_of(second), second.shots_paid) == ({(0, 1)}, 2000)
    circuit()
    assert places_of(second) == {(0, 1), tuple(sorted(espovm.best_qubits(second, 2)))}


@pytest.mark.parametrize("name", ["iqm", "rigetti"])
@pytest.mark.parametrize("change", [lambda on, pairs: ([8, 9], pairs), lambda on, _: (on, [])])
def test_a_compiled_program_that_differs_from_the_verbatim_one_warns(tmp_path, name, change):
    qpu = quiet(tmp_path, name)
    qpu.reports = change
    with pytest.warns(UserWarning, match="was sent a verbatim circuit") as caught:
        certify(qpu.device(2), shots=1000)()
    assert len(caught) == 1


def test_where_the_service_compiles_its_places_are_compared(tmp_path):
    qpu = quiet(tmp_path, "rigetti")
    qpu.properties.paradigm.nativeGateSet = ["rx", "rz", "iswap"]
    with pytest.warns(UserWarning, match="no barrier.*mitigation is biased") as caught:
        certify(qpu.device(2, disable_qubit_rewiring=True), shots=1000)()
    assert (len(caught), len(qpu.tasks)) == (1, 10)
    qpu.reports = lambda on, pairs: (on if len(pairs) == 1 else on[::-1], pairs)
    with pytest.warns(UserWarning, match="mitigation is biased|read one circuit on") as caught:
        certify(qpu.device(2), shots=2000)()
    assert (len(caught), len(qpu.tasks)) == (2, 11)


@pytest.mark.parametrize("flag", ["requiresAllQubitsMeasurement", "requiresContiguousQubitIndices"])
def test_a_chips_demands_on_its_qubits_are_met(tmp_path, flag):
    qpu = quiet(tmp_path, "ionq")
    setattr(qpu.properties.action[PROGRAM], flag, True)
    circuit = make(
        lambda: (qml.X(3), qml.CNOT([3, 1])),
        lambda: espovm.expval(qml.Z(1)),
        qpu.device(4),
        shots=200,
    )
    assert circuit() == -1


def test_a_set_has_its_least_total_shots(tmp_path):
    qpu = quiet(tmp_path)
    sets = qpu.properties.action[SETS]
    sets.maximumExecutables, sets.minimumTotalShots = 25, 1200
    certify(qpu.device(2))()
    assert (list(map(len, qpu.tasks)), qpu.shots_paid) == ([15, 15], 3000)
    with pytest.raises(ValueError, match="at least 1,200 shots a job"):
        certify(qpu.device(2), shots=1000)()


def test_tasks_keep_to_the_size_that_the_service_takes(tmp_path, monkeypatch):
    assert quiet(tmp_path).most_bytes == braket._TASK_BYTES
    monkeypatch.setattr(braket, "_TASK_BYTES", 20_000)
    for pragmas in (["verbatim"], []):
        qpu = quiet(tmp_path, "rigetti")
        qpu.most_bytes, qpu.properties.action[PROGRAM].supportedPragmas = 20_000, pragmas

        def deep(layers):
            for _ in range(layers):
                tilted()

        with warnings.catch_warnings(action="ignore"):
            circuit = certify(qpu.device(2), deep, shots=2000)
            circuit(20)
            assert len(qpu.tasks) == espovm.plan(circuit)(20).jobs > 1
            assert max(qpu.sizes) > 10_000
            with pytest.raises(ValueError, match="a task on Braket may have"):
                circuit(500)


def test_debias_gets_its_least_shots_and_a_warning(tmp_path):
    qpu = quiet(tmp_path, "ionq")
    device = qpu.device(2, device_parameters={"errorMitigation": Debias()})
    with pytest.raises(ValueError, match="at least 2,500 shots"):
        certify(device)()
    with pytest.warns(UserWarning, match="Debias"):
        certify(device, shots=50_000, shots_per_setting=None)()
    assert (len(qpu.tasks), qpu.shots_paid) == (20, 50_000)


def test_a_reservation_has_its_own_limits(tmp_path, monkeypatch):
    qpu = quiet(tmp_path, "ionq")
    qpu.properties.service.reservationShotsRange = (1, 9000)
    # A real DirectReservation would look the device up, so only its variables are set.
    names = ("AMZN_BRAKET_RESERVATION_DEVICE_ARN", "AMZN_BRAKET_RESERVATION_TIME_WINDOW_ARN")
    for reserved, least in [(qpu.arn, 1), ("another", 100)]:
        for name, value in zip(names, (reserved, "window"), strict=True):
            assert name in inspect.getsource(DirectReservation.start)
            monkeypatch.setenv(name, value)
        assert backend_for(qpu.device(2)).limits.least_shots == least


def test_the_declared_rates_make_a_noise_model(tmp_path):
    noise = espovm.MeasurementNoise.from_backend(quiet(tmp_path).device(3), [7, 2, 3])
    assert noise.two_qubit == pytest.approx({(0, 1): 0.017 * 4 / 3, (1, 2): 0.013 * 4 / 3})
    assert noise.readout[1] == pytest.approx((0.008, 0.024))
    noise = espovm.MeasurementNoise.from_backend(quiet(tmp_path, "ionq"), [0, 1, 2])
    assert noise.two_qubit == pytest.approx(dict.fromkeys([(0, 1), (0, 2), (1, 2)], 0.02))
    assert noise.readout[2] == pytest.approx(0.02)
    with pytest.raises(TypeError, match="a Braket device on a chip"):
        espovm.best_qubits(qml.device("braket.local.qubit", wires=2), 2)


def chain(angle):
    """GHZ at a right angle."""
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    qml.CNOT([1, 2])


def askew(angle):
    qml.Rot(0.4, angle, -1.3, 0)
    qml.RX(0.77, 1)
    qml.CNOT([0, 1])
    qml.RY(-0.31, 2)
    qml.RZ(2.2, 1)
    qml.CNOT([1, 2])
    qml.RX(0.53, 2)


def noisy_fidelity(qpu, qubits, prepare, target, angle):
    """The fidelity with the declared noise after each CNOT, by PennyLane's own simulator."""
    rate_of = {pair: qpu.error(*(qubits[w] for w in pair)) * 4 / 3 for pair in pairwise(range(3))}
    paulis, ops = [qml.matrix(word, wire_order=[0, 1]) for word in qml.pauli.pauli_group(2)], []
    for op in qml.tape.make_qscript(prepare)(angle).operations:
        ops.append(op)
        if rate := rate_of.get(tuple(op.wires)):
            kraus = [np.sqrt(1 - rate) * np.eye(4), *(np.sqrt(rate / 16) * p for p in paulis)]
            ops.append(qml.QubitChannel(kraus, op.wires))
    tape = qml.tape.QuantumScript(ops, [qml.density_matrix(range(3))])
    return (target.conj() @ qml.device("default.mixed", wires=3).execute(tape) @ target).real


@pytest.mark.slow
@pytest.mark.parametrize("prepare", [chain, askew])
@pytest.mark.parametrize("name", [*MADE_UP[:3], *ON_REAL])
def test_a_mitigated_fidelity_and_its_gradient_are_right(tmp_path, name, prepare):
    qpu = Qpu(tmp_path, name, noise=("readout", "pairs"))
    device, target, angle = qpu.device(3), state_of(prepare, 3, np.pi / 2), 1.1
    qubits = espovm.best_qubits(device, 3)
    options = {"shots": 200_000, "shots_per_setting": 2000, "layout": "line"}
    circuit = make(prepare, lambda: espovm.fidelity(target, mitigate=True), device, **options)
    circuit(angle)
    value, slope = circuit.estimates, espovm.gradient(circuit)(torch.tensor(angle).requires_grad_())
    low, truth, high = (
        noisy_fidelity(qpu, qubits, prepare, target, angle + k * np.pi / 2) for k in (-1, 0, 1)
    )
    assert_close(value, truth, most=0.02)
    assert_close(slope, (high - low) / 2, most=0.03)
    assert places_of(qpu) == {tuple(sorted(qubits))}
    assert {c.instructions[0].operator.name for c in qpu.circuits} == {"StartVerbatimBox"}


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["garnet", "cepheus"])
def test_ghz_6_is_right_under_all_the_declared_errors(tmp_path, name):
    qpu, target = Qpu(tmp_path, name), espovm.targets.ghz(6)
    options = {"shots": 100_000, "ensemble": "tailored", "layout": "line"}
    measure = partial(espovm.fidelity, target, mitigate=True)
    circuit = make(lambda: ghz(6), measure, qpu.device(6), **options)
    circuit()
    data = max(qpu.circuits, key=lambda each: names_of(each).index("barrier"))
    found, truth = circuit.estimates, qpu.prepared_fidelity(data)
    # The error bar must be small enough to rule out the unmitigated value.
    assert_close(found, truth, most=(truth - float(found.unmitigated)) / 5)
    assert len(places_of(qpu)) == 1
