"""Braket's local simulator, and stand-ins over it with a QPU's limits and failures."""

import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from braket.circuits.noise_model import MeasureCriteria, NoiseModel
from braket.circuits.noises import BitFlip
from braket.devices import LocalSimulator
from braket.pennylane_plugin import BraketAwsQubitDevice
from braket.program_sets import ProgramSet

import pl_espovm as espovm
from pl_espovm._backends.braket import BraketOptions
from tests.backends.killed_braket_run import EXACT, TARGET, certify, tilted
from tests.backends.stand_ins import IONQ_GATES, Machine, on_machine
from tests.qnodes import assert_close, ghz, make

RIGETTI_GATES = ["rx", "rz", "cz", "barrier"]


@pytest.fixture(autouse=True)
def _seed_the_simulator():
    np.random.seed(1)  # noqa: NPY002


def assert_right(circuit):
    circuit()
    assert_close(circuit.estimates, EXACT, most=0.06)


def test_the_plugin_still_keeps_its_options_where_they_are_read():
    hint = "the Braket plugin has moved an option. Update BraketOptions.of in _backends/braket.py."
    model = NoiseModel()
    device = qml.device(
        "braket.local.qubit", wires=1, noise_model=model, max_parallel=3, batch_size=2
    )
    machine, noise, *rest = BraketOptions.of(device)
    assert isinstance(machine, LocalSimulator), hint
    assert (noise, *rest) == ((model, None), False, 3, {"batch_size": 2}, {}), hint
    assert machine._noise_model is None, hint
    source = inspect.getsource(BraketAwsQubitDevice.__init__)
    for name in ("_s3_folder", "_poll_timeout_seconds", "_poll_interval_seconds"):
        assert f"self.{name} = " in source, hint


@pytest.mark.slow
def test_ghz_and_calibrate_run_through_program_sets_on_the_local_device(monkeypatch):
    sent, run = [], LocalSimulator.run

    def noted(machine, work, **options):
        sent.append(work)
        return run(machine, work, **options)

    monkeypatch.setattr(LocalSimulator, "run", noted)
    device, target = qml.device("braket.local.qubit", wires=2), espovm.targets.ghz(2)
    circuit = make(lambda: ghz(2), lambda: espovm.fidelity(target), device, shots=20_000)
    experiment = espovm.plan(circuit)()
    with qml.Tracker(device) as tracker:
        circuit()
    assert_close(circuit.estimates, 1)
    assert [(len(work), work.shots_per_executable) for work in sent] == [(100, 100)] * 2
    assert (experiment.jobs, tracker.totals["shots"]) == (2, 20_000)
    assert experiment.cost(per_task=0.3, per_shot=0.001) == pytest.approx(20.6)
    assert max(espovm.calibrate(device, shots=2000, circuits=20, seed=1).readout[0]) < 0.01
    assert [type(work) for work in sent] == [ProgramSet] * 3


@pytest.mark.slow
@pytest.mark.parametrize("sets", [None, (8, 10_000)])
def test_a_device_with_at_most_2000_shots(tmp_path, sets):
    machine = Machine(tmp_path, (1, 2000), sets)
    circuit = certify(on_machine(machine, 2), shots=50_000, shots_per_setting=2500)
    planned = espovm.plan(circuit)().jobs
    assert_right(circuit)
    assert (machine.shots_paid, len(machine.tasks)) == (50_000, planned)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [4000, 4001])
def test_a_device_with_at_least_100_shots_and_neither_cz_nor_i(tmp_path, shots):
    machine = Machine(tmp_path, (100, 5000), gates=IONQ_GATES)
    device = on_machine(machine, 3)
    circuit = make(tilted, lambda: espovm.shadow([0, 1]), device, shots=shots)
    shadow = circuit()
    assert_close(shadow.fidelity(TARGET), EXACT, most=0.06)
    assert shadow.num_shots == shots <= machine.shots_paid <= 1.01 * shots
    (circuits,) = machine.tasks
    assert max(sum(len(i.target) == 2 for i in c.instructions) for c in circuits) == 2


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda device: certify(device(2), shots_per_setting=50)(), "at least 100 shots"),
        (lambda device: certify(device(2), shots=120, shots_per_setting=None)(), "at least 100"),
        (lambda device: espovm.calibrate(device(2), shots=10_000), "at least 100 shots"),
        (lambda device: make(tilted, espovm.shadow, device(9))(), "has 8 qubits"),
    ],
)
def test_a_limit_is_met_before_the_first_shot(tmp_path, run, message):
    machine = Machine(tmp_path, (100, 5000))
    with pytest.raises(ValueError, match=message):
        run(lambda wires: on_machine(machine, wires))
    assert not machine.tasks


def test_a_plan_refuses_a_gradient_whose_shifts_fall_below_the_minimum(tmp_path):
    machine, angle = Machine(tmp_path, shots=(100, 50_000)), torch.tensor(0.9, requires_grad=True)
    # Each shift gets 1,100 shots, which leaves 60 for its last circuit.
    circuit = certify(
        on_machine(machine, 2), shots=2600, shots_per_setting=130, gradient_shots=2200
    )
    for run in (espovm.plan, espovm.gradient):
        with pytest.raises(ValueError, match="at least 100 shots"):
            run(circuit)(angle)
    assert not machine.tasks


@pytest.mark.slow
def test_a_plan_of_a_pauli_sum_counts_with_what_has_been_learnt(tmp_path):
    machine = Machine(tmp_path)
    energy = qml.Z(0) @ qml.Z(1) + qml.X(0) @ qml.X(1) + 0.7 * qml.Y(0) @ qml.Y(1) + qml.X(0)
    options = {"shots": 1000, "shots_per_setting": 300, "ensemble": "tailored"}
    circuit = make(tilted, lambda: espovm.expval(energy), on_machine(machine, 2), **options)
    for _ in range(3):
        experiment, tasks, paid = espovm.plan(circuit)(), len(machine.tasks), len(machine.paid)
        circuit()
    sent = len(machine.tasks) - tasks, len(machine.paid) - paid
    assert (experiment.jobs, experiment.cost(per_circuit=1)) == sent


@pytest.mark.slow
def test_a_failed_executable_alone_is_sent_again(tmp_path):
    machine = Machine(tmp_path, fails=lambda task, position: (task, position) == (0, 7))
    assert_right(certify(on_machine(machine, 2)))
    assert [len(task) for task in machine.tasks] == [30, 1]
    assert machine.tasks[1] == [machine.tasks[0][7]]
    assert machine.shots_paid == 3000


@pytest.mark.slow
def test_a_failed_task_is_sent_again_and_a_cancelled_one_is_not(tmp_path):
    machine = Machine(tmp_path, sets=(20, 10**5), ends={0: "FAILED", 2: "CANCELLED"}.get)
    circuit = certify(on_machine(machine, 2))
    with pytest.raises(RuntimeError, match="CANCELLED"):
        circuit()
    assert_right(circuit)
    assert [len(task) for task in machine.tasks] == [20, 10, 20, 20]
    assert machine.shots_paid == 3000


@pytest.mark.slow
@pytest.mark.parametrize(("retryable", "tries"), [(True, 3), (False, 1)])
def test_tries_are_bounded_and_the_error_carries_the_rest(tmp_path, retryable, tries):
    machine = Machine(tmp_path, fails=lambda task, position: position == 0, retryable=retryable)
    with pytest.raises(RuntimeError, match=r"1 of 30 circuits failed.*drift") as caught:
        certify(on_machine(machine, 2), seed=None)()
    assert len(machine.tasks) == tries
    mended = Machine(tmp_path)
    assert_right(certify(on_machine(mended, 2), seed=None, checkpoint=caught.value.checkpoint))
    assert (machine.shots_paid, mended.shots_paid) == (2900, 100)


@pytest.mark.slow
def test_a_tracker_that_raises_loses_no_task(tmp_path):
    machine = Machine(tmp_path)
    device = on_machine(machine, 2)
    circuit = certify(device)
    with qml.Tracker(device, callback=lambda **_: 1 / 0), pytest.raises(ZeroDivisionError):
        circuit()
    assert_right(circuit)
    assert machine.shots_paid == 3000


@pytest.mark.slow
def test_killed_before_the_result_a_restart_submits_nothing(tmp_path):
    command = [sys.executable, "-m", "tests.backends.killed_braket_run", tmp_path]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    machine = Machine(tmp_path / "service", sets=(10, 10**5))
    assert_right(certify(on_machine(machine, 2), seed=None, checkpoint=tmp_path / "run"))
    assert (machine.tasks, len(list((tmp_path / "service").iterdir()))) == ([], 3)


def fenced():
    tilted()
    qml.CZ([0, 1])
    qml.Barrier()
    qml.CZ([0, 1])


def names_in(machine):
    return [Counter(i.operator.name for i in c.instructions) for t in machine.tasks for c in t]


@pytest.mark.slow
def test_barriers_go_to_a_device_that_takes_them_and_warn_on_another(tmp_path):
    machine = Machine(tmp_path, native=RIGETTI_GATES)
    certify(on_machine(machine, 2), fenced, shots=200)()
    assert {names["Barrier"] for names in names_in(machine)} == {2}
    machine = Machine(tmp_path)
    with pytest.warns(UserWarning, match="takes no barrier"):
        certify(on_machine(machine, 2), fenced, shots=200)()
    assert {names["Barrier"] for names in names_in(machine)} == {0}


@pytest.mark.slow
def test_verbatim_runs_native_gates_and_is_another_run(tmp_path):
    def native():
        qml.RX(0.9, 0)
        qml.RZ(np.pi, 0)
        qml.Hadamard(1)
        qml.CZ([0, 1])
        qml.Hadamard(1)

    for verbatim in (False, True):
        machine = Machine(tmp_path / "service", native=RIGETTI_GATES)
        device = on_machine(machine, 2, verbatim=verbatim)
        assert_right(certify(device, native, checkpoint=tmp_path / "run"))
        assert machine.shots_paid == 3000
    boxed = {"StartVerbatimBox", "EndVerbatimBox", "Rx", "Rz", "CZ", "Barrier", "Measure"}
    assert set().union(*names_in(machine)) == boxed


def test_verbatim_is_refused_by_name_where_the_chip_lacks_a_gate(tmp_path):
    machine = Machine(tmp_path, native=["rx", "rz", "iswap"])
    with pytest.raises(ValueError, match="verbatim=True"):
        certify(on_machine(machine, 2, verbatim=True))()
    assert not machine.tasks


def test_the_readout_errors_of_a_noise_model_are_run():
    model = NoiseModel().add_noise(BitFlip(0.25), MeasureCriteria())
    device = qml.device("braket.local.qubit", wires=1, backend="braket_dm", noise_model=model)
    circuit = make(lambda: None, lambda: espovm.fidelity([1, 0]), device, shots_per_setting=1000)
    circuit()
    assert_close(circuit.estimates, 0.75, most=0.01)


def test_an_export_keeps_to_the_gates_of_the_planned_device(tmp_path):
    device = on_machine(Machine(tmp_path, gates=IONQ_GATES), 2)
    for experiment, named in [(certify(device), None), (certify("default.qubit"), device)]:
        programs = espovm.plan(experiment)().to_qasm(3, dialect="braket", device=named)
        assert "cnot" in programs[0]
        assert not any("cz" in program for program in programs)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [3000, 10_000, 17_777])
def test_a_gradients_budget_keeps_to_a_devices_least_shots(budget, tmp_path):
    machine = Machine(tmp_path, shots=(100, 50_000))
    circuit = certify(
        on_machine(machine, 2),
        lambda x: (tilted(x[0]), qml.RX(0.05 * x[1], 1)),
        shots=2000,
        shots_per_setting=None,
        gradient_shots=budget,
    )
    slopes = espovm.gradient(circuit)(torch.tensor([0.9, 0.0], requires_grad=True))
    assert (abs(slopes.value.numpy() - [np.sin(0.7) / 2, 0]) < 5 * slopes.stderr.numpy()).all()
    assert 0.85 * budget < machine.shots_paid <= budget


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1000, 1600])
def test_a_gradients_budget_needs_one_circuit_for_each_group_of_a_sum(budget, tmp_path):
    machine, X, Y, Z = Machine(tmp_path, shots=(100, 50_000)), qml.X, qml.Y, qml.Z
    five_groups = X(0) @ X(1) + Z(0) @ Z(1) + Y(0) @ Z(1) + X(0) @ Y(1) + Y(0) @ X(1)
    circuit = make(
        lambda angle: (qml.RY(angle, 0), qml.CNOT([0, 1])),
        lambda: espovm.expval(five_groups),
        on_machine(machine, 2),
        shots=400,
        gradient_shots=budget,
    )
    slope = espovm.gradient(circuit)(torch.tensor(0.4, requires_grad=True))
    assert_close(slope, np.cos(0.4), most=0.2)
    assert machine.shots_paid == budget
