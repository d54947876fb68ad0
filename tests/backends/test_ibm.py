"""``qiskit.remote`` on fake IBM back ends, with a stand-in for the service that keeps jobs."""

import copy
import warnings
from functools import partial
from itertools import pairwise, takewhile
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.primitives import PrimitiveResult
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer import noise as aer_noise
from qiskit_ibm_runtime import Batch, RuntimeJobV2, Session
from qiskit_ibm_runtime.fake_provider import (
    FakeGuadalupeV2,
    FakeManilaV2,
    FakeSherbrooke,
    FakeTorino,
)
from qiskit_ibm_runtime.options import DynamicalDecouplingOptions

import pl_espovm as espovm
from pl_espovm._backends import ibm
from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._io import storage
from pl_espovm._schemes.plan import Circuit
from tests.backends.stand_ins import Service, preparation_of, qubits_of, quiet_ibm
from tests.qnodes import assert_close, asymmetric, ghz, make, state_of
from tests.reference import random_state


@pytest.fixture
def service(monkeypatch):
    return Service(monkeypatch)


def chain(angles=(0.4, np.pi / 2)):
    qml.RY(angles[0], 0)
    qml.Hadamard(1)
    qml.CNOT([0, 1])
    qml.CRX(angles[1], [1, 2])


TARGET = state_of(chain, 3, (1.3, 1.0))
EXACT = abs(np.vdot(TARGET, state_of(chain, 3))) ** 2


def certify(device, prepare=chain, target=TARGET, **options):
    options = {"layout": "line", "shots": 4000, "shots_per_setting": 100, **options}
    return make(prepare, lambda: espovm.fidelity(target), device, **options)


def assert_right(circuit, exact=EXACT):
    circuit()
    assert_close(circuit.estimates, exact, most=0.06)


def test_the_plugin_still_keeps_its_options_where_they_are_read():
    hint = "pennylane-qiskit has moved its options. Update Options.of in _backends/ibm.py."
    options = {"optimization_level": 3, "max_execution_time": 60}
    found = ibm.QiskitOptions.of(
        qml.device("qiskit.remote", wires=1, backend=AerSimulator(), **options)
    )
    assert found.transpiler == {"optimization_level": 3}, hint
    assert found.primitive == {"max_execution_time": 60, "default_shots": 1024}, hint


@pytest.mark.filterwarnings("error:.*routing")
def test_a_value_is_one_job_its_gradient_one_and_all_share_qubits_and_preparation(service):
    device = service.device(3)
    circuit = certify(device, shots=2000)
    angles = torch.tensor([0.4, np.pi / 2], dtype=torch.float64, requires_grad=True)
    experiment = espovm.plan(circuit)(angles)
    with qml.Tracker(device) as tracker:
        circuit(angles).backward()
    value, gradient = service.sent
    assert (experiment.jobs, experiment.gradient_jobs) == (1, 1)
    assert len(value.circuits) == experiment.cost(per_circuit=1) == 20
    assert len(gradient.circuits) == experiment.cost(per_circuit=1, gradient=True) == 6 * 20
    assert (tracker.totals["batches"], tracker.totals["shots"]) == (2, 7 * 2000)
    # One shift turns the controlled rotation into the identity, and its gates still run.
    assert all(preparation_of(c) == preparation_of(value.circuits[0]) for c in service.circuits)
    exact = certify("default.qubit", shots=None)
    (slopes,) = torch.autograd.grad(exact(angles), angles)
    assert torch.allclose(angles.grad, slopes, atol=5 * float(circuit.estimates.stderr))
    espovm.calibrate(device, shots=400, circuits=20, layout="line", seed=1)
    assert len(service.sent) == 3
    assert set(map(qubits_of, service.circuits)) == {
        frozenset(espovm.best_qubits(device.backend, 3))
    }


@pytest.mark.parametrize("shots", [1009, (400, 1000)])
def test_odd_shots_and_several_sets_of_settings_are_still_one_job(service, shots):
    def measure():
        return espovm.shadow([0]), espovm.shadow([1, 2])

    results = make(chain, measure, service.device(3), shots=shots, shots_per_setting=30)()
    entries = zip(np.atleast_1d(shots), np.reshape(results, (-1, 2)), strict=True)
    assert all(shadow.num_shots == count for count, entry in entries for shadow in entry)
    (job,) = service.sent
    assert job.shots * len(job.circuits) <= 1.01 * 2 * np.sum(shots)


@pytest.mark.slow
def test_shifts_with_unlike_shares_of_a_budget_are_one_job(service):
    def weighted(angles):
        qml.RY(angles[0], 0)
        qml.RX(0.37 * angles[1], 0)

    options = {"shots_per_setting": None, "gradient_shots": 50_003}
    circuit = certify(service.device(1, AerSimulator()), weighted, [0.6, 0.8], **options)
    angles = torch.tensor([0.4, 2.0], dtype=torch.float64, requires_grad=True)
    experiment = espovm.plan(circuit)(angles)
    espovm.gradient(circuit)(angles)
    (job,) = service.sent
    assert job.shots * len(job.circuits) <= 1.01 * 50_003
    assert job.shots * len(job.circuits) == experiment.cost(per_shot=1, gradient=True)


@pytest.mark.slow
def test_an_energy_with_its_pilot_is_planned_as_sent_and_resumed(service, tmp_path):
    words = [qml.pauli.string_to_pauli_word(word) for word in ("ZZI", "XXI", "IYY", "ZIX", "IZZ")]
    hamiltonian = qml.dot([1.0, 0.5, 0.3, 0.2, 0.7], words)

    def energy(device, shots=20_000, **options):
        return make(chain, lambda: espovm.expval(hamiltonian), device, shots=shots, **options)

    def cut_off(number, result):
        if number == 1:
            raise ConnectionError
        return result

    options = {"layout": "line", "seed": None, "checkpoint": tmp_path}
    first, service.on_result = energy(service.device(3), **options), cut_off
    planned = espovm.plan(first)().jobs
    with pytest.raises(ConnectionError):
        first()
    service.on_result = lambda number, result: result
    assert_right(energy(service.device(3), **options), float(energy("default.qubit", None)()))
    assert len(service.sent) == planned == 2
    assert sum(job.shots * len(job.circuits) for job in service.sent) == 20_000


@pytest.mark.filterwarnings("error:.*routing")
@pytest.mark.parametrize("wires", [3, 4])
def test_a_plan_of_feed_forward_is_that_of_the_chips_own_run(service, wires):
    def prepare():
        qml.Hadamard(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(2)

    def measure():
        return espovm.fidelity(np.eye(8)[1], range(3))

    device = service.device(wires, quiet_ibm(FakeManilaV2), initial_layout=range(wires))
    circuit = make(prepare, measure, device, layout="line", shots=2000, shots_per_setting=100)
    experiment = espovm.plan(circuit)()
    assert_right(circuit, 0.5)
    assert (experiment.jobs, experiment.cost(per_circuit=1)) == (1, len(service.circuits))
    counts = qml.execute(experiment.tapes, qml.device("default.qubit", seed=1), cache=False)
    assert_close(experiment.from_counts(counts, first_wire="left").fidelity(np.eye(8)[1]), 0.5)


@pytest.mark.slow
def test_aer_runs_feed_forward_onto_wires_that_are_not_read():
    def prepare():
        qml.RY(0.7, 2)
        qml.cond(qml.measure(2), qml.X)(4)
        qml.cond(qml.measure(0), qml.RX)(0.3, 3)

    device = qml.device("qiskit.remote", wires=5, backend=AerSimulator(seed_simulator=1))
    options = {"shots": 4000, "shots_per_setting": 100}
    circuit = make(prepare, lambda: espovm.fidelity([0, 0, 0, 1], [2, 4]), device, **options)
    assert_right(circuit, np.sin(0.35) ** 2)


@pytest.mark.slow
def test_a_tailored_state_and_its_calibration_are_two_jobs_on_a_noisy_chip(service):
    """Telling starts from readings leaves up to 0.006 on this chip. Shots must leave less."""
    backend, options = FakeGuadalupeV2(), {"ensemble": "tailored", "layout": "line"}
    device, target = service.device(4, backend), espovm.targets.ghz(4)
    noise = espovm.calibrate(device, shots=160_000, circuits=80, seed=1, **options)
    measure = partial(espovm.fidelity, target, mitigate=noise)
    circuit = make(lambda: ghz(4), measure, device, shots=16_000, **options)
    circuit()
    assert len(service.sent) == 2
    sent = service.circuits[-1]
    prepared = sent.copy_empty_like()
    for gate in takewhile(lambda gate: gate.name != "barrier", sent.data):
        prepared.append(gate)
    prepared.save_density_matrix(espovm.best_qubits(backend, 4))
    result = AerSimulator.from_backend(backend).run(prepared, method="density_matrix").result()
    truth = result.data()["density_matrix"].data[::15, ::15].sum().real / 2
    assert truth < 0.985
    assert_close(circuit.estimates, truth, most=0.01)
    assert float(circuit.estimates.unmitigated) < truth - 5 * float(circuit.estimates.stderr)


@pytest.mark.parametrize(("limit", "value"), [("_JOB_SHOTS", 2000), ("_JOB_INSTRUCTIONS", 3000)])
def test_a_job_is_split_at_the_limit(service, monkeypatch, limit, value):
    monkeypatch.setattr(ibm, limit, value)
    circuit = certify(service.device(3))
    planned = espovm.plan(circuit)().jobs
    assert_right(circuit)
    assert len(service.sent) == planned == 2


@pytest.mark.parametrize("mode", [Session, Batch])
def test_sessions_batches_and_options_are_honoured(service, mode):
    backend = quiet_ibm()
    session = mode(backend)
    options = {"resilience_level": 1, "max_execution_time": 77, "initial_layout": [5, 8, 9]}
    certify(service.device(3, backend, session=session, **options), shots=200)()
    (job,) = service.sent
    assert (job.sampler.mode, job.sampler.options.max_execution_time) == (session, 77)
    assert set(map(qubits_of, job.circuits)) == {frozenset([5, 8, 9])}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"optimization_level": 0},
        {"optimization_level": 3, "scheduling_method": "alap"},
        {"layout_method": "sabre"},
        {"coupling_map": [[0, 1], [1, 0], [1, 2], [2, 1]], "basis_gates": ["cx", "rz", "sx"]},
    ],
)
def test_options_of_the_transpiler(service, options):
    assert_right(certify(service.device(3, **options)))


def test_a_routed_layout_warns_with_the_counts_and_keeps_each_wire_on_its_qubit(service):
    device = service.device(4, initial_layout=[0, 4, 2, 7])
    with pytest.warns(UserWarning, match=r"preparation from \d to \d+ and of a measurement from 9"):
        assert_right(certify(device, asymmetric, state_of(asymmetric, 4)), 1)
    assert set().union(*map(qubits_of, service.circuits)) == {0, 1, 2, 4, 7}


@pytest.mark.parametrize("layout", [[0, 1], [0, 1, 1], [0, 1, 99], {0: 1}])
def test_a_bad_initial_layout_is_refused(service, layout):
    with pytest.raises(ValueError, match="initial_layout"):
        certify(service.device(3, initial_layout=layout))()
    assert not service.jobs


def test_a_qnodes_qubits_are_used_and_the_first_become_the_devices(service):
    device = service.device(3)
    for qubits in ([5, 8, 9], [1, 2, 3]):
        circuit = certify(device, qubits=qubits)
        assert f"{qubits}" in repr(espovm.plan(circuit)())
        assert_right(circuit)
        assert set(map(qubits_of, service.sent[-1].circuits)) == {frozenset(qubits)}
    espovm.calibrate(device, shots=400, circuits=20, layout="line", seed=1)
    assert set(map(qubits_of, service.sent[-1].circuits)) == {frozenset([5, 8, 9])}
    make(chain, lambda: qml.counts(wires=range(3)), device, shots=20, qubits=[4, 7, 6])()
    assert qubits_of(service.circuits[-1]) == {4, 7, 6}


def test_qubits_off_the_chip_or_unlike_the_initial_layout_are_refused(service):
    with pytest.raises(ValueError, match=r"qubits is \[0, 1, 99\].* from 0 to 15"):
        certify(service.device(3), qubits=[0, 1, 99])()
    device = service.device(3, initial_layout=[5, 8, 9])
    certify(device, shots=200, qubits=[5, 8, 9])()
    with pytest.raises(ValueError, match=r"\[1, 2, 3\], but .* initial_layout is \[5, 8, 9\]"):
        certify(device, qubits=[1, 2, 3])()
    assert len(service.sent) == 1


@pytest.mark.filterwarnings("ignore:Options .* have no effect in local testing mode")
@pytest.mark.parametrize("kind", [dict, DynamicalDecouplingOptions])
def test_decoupling_reaches_the_sampler_and_is_refused_with_feed_forward(service, kind):
    def prepare():
        qml.Hadamard(0)
        qml.cond(qml.measure(0), qml.X)(1)

    options = {"dynamical_decoupling": kind(enable=True, sequence_type="XY4")}
    device = service.device(3, quiet_ibm(FakeManilaV2), **options)
    circuit = certify(device, prepare, shots=200)
    for call in (espovm.plan(circuit), circuit):
        with pytest.raises(ValueError, match=r"dynamical_decoupling.*mcm_method='deferred'"):
            call()
    certify(device, shots=200)()
    (job,) = service.sent
    decoupling = job.sampler.options.dynamical_decoupling
    assert (decoupling.enable, decoupling.sequence_type) == (True, "XY4")


@pytest.mark.filterwarnings("ignore:Options .* have no effect in local testing mode")
@pytest.mark.parametrize(("given", "twirls"), [({}, 2), ({"num_randomizations": 5}, 5)])
def test_ibms_twirls_divide_the_shots(service, given, twirls):
    certify(service.device(3, twirling={"enable_gates": True, **given}), shots=2000)()
    assert service.sent[0].shots == 100
    twirling = service.sent[0].sampler.options.twirling
    assert (twirling.enable_gates, twirling.num_randomizations) == (True, twirls)


def test_a_device_as_wide_as_its_chip_uses_a_good_path(service):
    device = service.device(16)
    make(chain, lambda: espovm.shadow(range(3)), device, layout="line", shots=20)()
    best = frozenset(espovm.best_qubits(device.backend, 3))
    assert set(map(qubits_of, service.circuits)) == {best}


@pytest.mark.filterwarnings("error:.*routing")
@pytest.mark.parametrize(("wires", "star"), [(4, [0, 1, 2, 3]), (16, [7, 4, 6, 10])])
def test_gates_that_fit_the_chip_but_no_path_are_not_routed(service, wires, star):
    def prepare():
        qml.X(star[0])
        for wire in star[1:]:
            qml.CNOT([star[0], wire])

    target = espovm.targets.sparse({"1111": 1})
    circuit = make(prepare, lambda: espovm.fidelity(target, star), service.device(wires), shots=20)
    assert circuit() == 1
    assert {sent.num_nonlocal_gates() for sent in service.circuits} == {3}
    assert wires == 4 or set(map(qubits_of, service.circuits)) == {frozenset(star)}


@pytest.mark.filterwarnings("error:.*routing")
def test_the_placement_fits_every_preparation_of_the_first_job(service):
    backend = backend_for(service.device(4))
    star = [qml.CNOT([0, wire]) for wire in (1, 2, 3)]
    tapes = [qml.tape.QuantumScript(ops) for ops in ([], star, [])]
    programs = backend.compile([Circuit(tape, [], (0, 1, 2, 3), 1) for tape in tapes])
    assert [program.circuit().num_nonlocal_gates() for program in programs] == [0, 3, 0]


@pytest.mark.parametrize(("wires", "gates"), [([0, 1], 2), ([], 2), (None, 0)])
def test_the_users_barriers_keep_gates_apart(service, wires, gates):
    def prepare():
        qml.CNOT([0, 1])
        qml.Barrier(wires or [], only_visual=wires is None)
        qml.CNOT([0, 1])

    def measure():
        return espovm.fidelity([1, 0, 0, 0]), qml.counts(wires=0)

    device = service.device(2, initial_layout=[3, 5])
    assert make(prepare, measure, device, shots=100)() == (1, {"0": 100})
    assert {circuit.num_nonlocal_gates() for circuit in service.circuits} == {gates}
    assert set(map(qubits_of, service.circuits)) <= {frozenset([3, 5])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*routing")
@pytest.mark.parametrize("backend", [AerSimulator, quiet_ibm, lambda: quiet_ibm(FakeSherbrooke)])
def test_arrays_templates_and_swaps_keep_their_order(service, backend):
    def prepare(angle=0.3):
        qml.StatePrep(random_state(2, 0), [2, 0])
        qml.QubitUnitary(qml.matrix(qml.CRY(1.4, [0, 1])), [2, 1])
        qml.GlobalPhase(0.3)
        qml.PauliRot(angle, "XYZ", range(3))
        qml.ECR([0, 1])
        qml.SWAP([0, 2])

    circuit = certify(service.device(3, backend()), prepare, state_of(prepare, 3), shots=2000)
    circuit(torch.tensor(0.3, requires_grad=True))
    assert_close(circuit.estimates, 1, most=0.04)


def test_a_state_and_a_unitary_in_single_precision_run(service):
    def prepare():
        qml.StatePrep(np.array([0.7071068, 0, 0, 0.7071068]), [0, 1])
        qml.QubitUnitary(qml.matrix(qml.Rot(0.3, 1.1, 0.5, 0)).astype(np.complex64), 1)

    exact = (np.cos(0.55) * np.cos(0.4)) ** 2
    assert_right(certify(service.device(2), prepare, espovm.targets.ghz(2)), exact)


def test_a_transform_of_the_device_sees_the_measurement(service):
    device = qml.noise.insert(service.device(["a"]), qml.RX, np.pi / 3, position="end")
    assert_right(certify(device, lambda: None, [1, 0]), 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("checkpointed", [True, False])
def test_a_job_that_was_sent_is_fetched_and_not_paid_again(service, tmp_path, checkpointed):
    def cut_off(number, result):
        raise KeyboardInterrupt

    service.on_result = cut_off
    with pytest.raises(KeyboardInterrupt) as caught:
        certify(service.device(3), seed=None, checkpoint=tmp_path if checkpointed else None)()
    service.on_result = lambda number, result: result
    # Overnight the chip reports other errors, and its best path moves.
    backend = quiet_ibm()
    before = espovm.best_qubits(backend, 3)
    backend.target["measure"][before[0],].error = 0.4
    device = service.device(3, backend)
    assert_right(certify(device, seed=None, checkpoint=caught.value.checkpoint))
    assert len(service.sent) == 1
    certify(device, shots=200)()
    assert set(map(qubits_of, service.circuits)) == {frozenset(before)}


def over_budget(**_):
    raise RuntimeError("over budget")


def test_a_tracker_that_raises_loses_no_job(service):
    device = service.device(3)
    circuit = certify(device)
    with qml.Tracker(device, callback=over_budget), pytest.raises(RuntimeError, match="budget"):
        circuit()
    assert_right(circuit)
    assert len(service.sent) == 1


@pytest.mark.parametrize("same_qnode", [True, False])
def test_a_full_disk_loses_no_job(service, tmp_path, same_qnode):
    write = storage.write

    def full(path, document):
        if service.jobs and tmp_path in path.parents:
            raise OSError("no space left")
        write(path, document)

    circuit = certify(service.device(3), checkpoint=tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "write", full)
        with pytest.raises(OSError, match="no space") as caught:
            circuit()
    folder = caught.value.checkpoint
    assert_right(circuit if same_qnode else certify(service.device(3), checkpoint=folder))
    assert len(service.sent) == 1


def test_a_job_whose_result_comes_empty_is_fetched_again(service):
    circuit, service.on_result = certify(service.device(3)), lambda number, result: None
    with pytest.raises(TimeoutError, match="no result yet"):
        circuit()
    service.on_result = lambda number, result: result
    assert_right(circuit)
    assert len(service.sent) == 1


def test_the_error_of_a_calibration_says_what_resumes_it(service):
    device, options = service.device(2), {"shots": 400, "circuits": 20}
    service.on_result = lambda number, result: 1 / 0
    with pytest.raises(ZeroDivisionError, match="checkpoint=") as caught:
        espovm.calibrate(device, **options)
    assert "QNode" not in caught.value.__notes__[-1]
    service.on_result = lambda number, result: result
    espovm.calibrate(device, checkpoint=caught.value.checkpoint, **options)
    assert len(service.sent) == 1


def test_a_lost_job_names_the_file_that_holds_its_id(service, tmp_path):
    service.on_result = lambda number, result: 1 / 0
    with pytest.raises(ZeroDivisionError):
        certify(service.device(3), shots=200, checkpoint=tmp_path)()
    service.jobs.clear()
    with pytest.raises(KeyError, match=r"delete '.*job-0\.espovm'"):
        certify(service.device(3), shots=200, checkpoint=tmp_path)()


def failing_once(code):
    """Fail the first job with the error that the runtime's own class makes of such an answer."""
    state = {"status": "Failed", "reason": "the cause", "reason_code": code}
    client = SimpleNamespace(job_get=lambda job_id: {"state": state}, job_results=lambda job_id: "")
    job = RuntimeJobV2(None, client, "id", "sampler", None)
    return lambda number, result: result if number else job.result()


@pytest.mark.parametrize("code", [None, 1010, 9701])
def test_a_job_that_failed_by_ibms_fault_is_sent_again(service, code):
    service.on_result = failing_once(code)
    assert_right(certify(service.device(3)))
    assert len(service.sent) == 2


@pytest.mark.parametrize("code", [1002, 1305, 1517, 8020])
def test_a_job_that_failed_by_the_users_error_is_not_sent_again(service, code):
    service.on_result = failing_once(code)
    with pytest.raises(RuntimeError, match=f"not sent again: .*Error code {code}; the cause"):
        certify(service.device(3), shots=200)()
    assert len(service.sent) == 1


def test_a_result_that_lacks_a_circuit_is_refused_and_not_kept(service, tmp_path):
    service.on_result = lambda number, result: PrimitiveResult(list(result)[1:])
    with pytest.raises(ValueError, match="39 results for 40 circuits"):
        certify(service.device(3), checkpoint=tmp_path)()
    assert not list(tmp_path.glob("*/job-*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote"])
def test_aer_never_repeats_the_samples_of_a_repeated_circuit(name):
    model = aer_noise.NoiseModel()
    model.add_all_qubit_quantum_error(aer_noise.pauli_error([("X", 0.5), ("I", 0.5)]), "x")
    backend = AerSimulator(method="stabilizer", noise_model=model, seed_simulator=1)
    device, seeds = qml.device(name, wires=1, backend=backend), []
    run = AerSimulator.run

    def noted(simulator, circuits, **options):
        job = run(simulator, circuits, **options)
        seeds.extend(r.seed_simulator + k for r in job.result().results for k in range(r.shots))
        return job

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(AerSimulator, "run", noted)
        make(lambda: qml.X(0), espovm.shadow, device, shots=5000, shots_per_setting=2250)()
    assert len(set(seeds)) == len(seeds) >= 5000


def test_best_qubits_is_the_best_of_all_paths():
    backend = FakeGuadalupeV2()
    target, edges = backend.target, set(backend.coupling_map)

    def success(path):
        gates = [target["cx"][pair].error for pair in pairwise(path)]
        readings = [target["measure"][qubit,].error for qubit in path]
        return np.prod(1 - np.array(gates)) * np.prod(np.sqrt(1 - 2 * np.array(readings)))

    paths = [(qubit,) for qubit in range(16)]
    for n in range(1, 14):
        assert success(espovm.best_qubits(backend, n)) == pytest.approx(max(map(success, paths)))
        paths = [(*p, q) for p in paths for q in range(16) if (p[-1], q) in edges and q not in p]
    with pytest.raises(ValueError, match="longest working path found on the chip has 13"):
        espovm.best_qubits(backend, 14)


@pytest.mark.slow
def test_best_qubits_avoids_broken_gates_on_a_large_chip():
    backend = FakeTorino()
    gates, path = backend.target["cz"], espovm.best_qubits(backend, 60)
    assert max(properties.error for properties in gates.values()) == 1
    assert len(set(path)) == 60
    assert max(gates[pair].error for pair in pairwise(path)) < 0.2


@pytest.mark.slow
def test_reported_rates_undo_the_noise_that_they_describe():
    pairs = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]]
    backend = GenericBackendV2(4, ["cx", "rz", "sx", "x"], coupling_map=pairs, noise_info=False)
    model, errors = aer_noise.NoiseModel(), {(2, 3): 0.06, (1, 2): 0.02, (0, 1): 0.0}
    for pair in map(tuple, pairs):
        error = errors[min(pair), max(pair)]
        backend.target.update_instruction_properties("cx", pair, InstructionProperties(None, error))
        model.add_quantum_error(aer_noise.depolarizing_error(4 * error / 3, 2), "cx", pair)
    for qubit, flip in enumerate([0.0, 0.01, 0.03, 0.08]):
        backend.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(None, flip)
        )
        model.add_readout_error([[1 - flip, flip], [flip, 1 - flip]], [qubit])
    noise = espovm.MeasurementNoise.from_backend(backend, {"a": 3, "b": 2, "c": 1})
    assert dict(noise.two_qubit) == pytest.approx({("a", "b"): 0.08, ("b", "c"): 0.08 / 3})
    assert espovm.MeasurementNoise.from_backend(backend, [3, 2]).readout == {0: 0.08, 1: 0.03}
    options = {"compile_backend": backend, "initial_layout": [3, 2, 1]}
    simulator = AerSimulator(noise_model=model, seed_simulator=1)
    device = qml.device("qiskit.remote", wires=list("abc"), backend=simulator, **options)
    plus = espovm.targets.graph([], list("abc"))
    shadow = make(
        lambda: [qml.H(wire) for wire in "abc"], espovm.shadow, device, shots=40_000, layout="line"
    )()
    assert shadow.fidelity(plus).value < 0.85
    assert_close(shadow.fidelity(plus, mitigate=noise), 1, most=0.02)


def test_reported_rates_refuse_a_wire_that_they_do_not_cover():
    noise = copy.deepcopy(espovm.MeasurementNoise.from_backend(FakeManilaV2(), [2, 3, 4]))
    shadow = make(lambda: None, espovm.shadow, wires=[1, 2, 3], shots=100)()
    with pytest.raises(ValueError, match=r"wires \[0, 1, 2\], and lack \[3\]"):
        shadow.fidelity(np.eye(8)[0], mitigate=noise)


@pytest.mark.filterwarnings("ignore:Pauli noise on gates", "ignore:.*too few for the purity")
def test_rates_of_other_qubits_warn_after_saving_and_pooling_too(service, tmp_path):
    backend = quiet_ibm(FakeManilaV2)
    here, there = (service.device(3, backend, initial_layout=q) for q in ([0, 1, 2], [2, 3, 4]))
    espovm.calibrate(here, shots=2000, circuits=40, layout="line", seed=1).save(tmp_path / "noise")
    reported = espovm.MeasurementNoise.from_backend(FakeManilaV2(), [0, 1, 2])
    own, other = (
        make(chain, espovm.shadow, device, layout="line", shots=400, shots_per_setting=10, seed=k)()
        for k, device in enumerate((here, there))
    )
    (own + other).save(tmp_path / "both")
    message = r"qubits \[0, 1, 2\], but the wires were measured on \[2, 3, 4\]"
    for noise in (espovm.load(tmp_path / "noise"), copy.deepcopy(reported)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            own.fidelity(TARGET, mitigate=noise)
        with pytest.warns(UserWarning, match=message):
            espovm.load(tmp_path / "both").fidelity(TARGET, mitigate=noise)
        with pytest.warns(UserWarning, match=message):
            other.purity(mitigate=noise)
