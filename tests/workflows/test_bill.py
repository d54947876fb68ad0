"""The time that IBM bills, and the price that a Braket chip declares."""

from pathlib import Path

import pennylane as qml
import pytest
import torch
from braket.device_schema.device_service_properties_v1 import DeviceCost
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

import pl_espovm as espovm
from tests.backends.stand_ins import Machine, Service, on_machine, quiet_ibm
from tests.qnodes import make

ANGLE = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)


def prepare(angle):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    qml.CNOT([1, 2])


def certify(device, prepare=prepare):
    options = {"layout": "line", "shots": 2000, "shots_per_setting": 100}
    return make(prepare, lambda: espovm.fidelity(espovm.targets.ghz(3)), device, **options)


def on_chip(chip, **options):
    return qml.device("qiskit.remote", wires=3, backend=chip, initial_layout=[0, 1, 2], **options)


def seconds_on(device, prepare=prepare):
    return espovm.plan(certify(device, prepare), as_called=True)(0.4).qpu_seconds


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Options .* have no effect in local testing mode")
@pytest.mark.parametrize("options", [{}, {"scheduling_method": "alap"}])
def test_the_time_is_ibms_formula_on_the_jobs_that_are_sent(monkeypatch, tmp_path, options):
    service, execution = Service(monkeypatch), {"rep_delay": 1e-4, "init_qubits": False}
    chip = quiet_ibm(FakeGuadalupeV2)
    circuit = certify(service.device(3, chip, execution=execution, **options))
    experiment = espovm.plan(circuit, as_called=True)(ANGLE)
    circuit(ANGLE).backward()
    value, gradient = (
        2 + job.shots * sum(1e-4 + sent.estimate_duration(chip.target) for sent in job.circuits)
        for job in service.sent
    )
    experiment.save(tmp_path / "experiment")
    for each in (experiment, espovm.load(tmp_path / "experiment")):
        assert each.qpu_seconds == pytest.approx(value)
        assert each.cost(per_second=1.6, gradient=True) == pytest.approx(1.6 * gradient)
        assert f"about {value:.1f} s" in repr(each)


def test_the_time_holds_the_chips_own_delay_and_its_reset():
    chip = FakeManilaV2()
    chip.default_rep_delay = 4e-3
    bare = seconds_on(on_chip(chip, execution={"rep_delay": 0.0, "init_qubits": False}))
    reset = max(chip.target["reset"][qubit,].duration for qubit in range(3))
    assert seconds_on(on_chip(chip)) == pytest.approx(bare + 2000 * (4e-3 + reset))


def test_a_duration_that_is_missing_counts_as_the_longest():
    chip = FakeManilaV2()
    readings, before = chip.target["measure"], seconds_on(on_chip(chip))
    readings[4,].duration += 1e-4
    readings[1,].duration = None
    assert seconds_on(on_chip(chip)) == pytest.approx(before + 2000 * 1e-4, abs=1e-3)


def test_a_branch_waits_for_its_reading():
    def branching(wire):
        def prepare(angle):
            qml.cond(qml.measure(0), qml.X)(wire)

        return seconds_on(on_chip(FakeManilaV2()), prepare)

    assert branching(2) == pytest.approx(branching(0))
    reading = FakeManilaV2().target["measure"][0,].duration
    assert branching(2) > seconds_on(on_chip(FakeManilaV2()), lambda angle: None) + 2000 * reading


def test_no_time_is_made_up():
    old = espovm.load(Path(__file__).parents[1] / "samples" / "experiment_v2.espovm")
    devices = "default.qubit", on_chip(AerSimulator())
    for experiment in (old, *(espovm.plan(certify(device))(0.4) for device in devices)):
        with pytest.raises(ValueError, match=r"not known.*qiskit\.remote"):
            _ = experiment.qpu_seconds
        with pytest.raises(ValueError, match="not known"):
            experiment.cost(per_second=1)


def priced(folder, cost, **limits):
    machine = Machine(folder, **limits)
    machine.properties.service.deviceCost = cost
    return machine, certify(on_machine(machine, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "per_shot", "per_task"), [("shot", 0.08, 0.3), ("task", 0, 0.08)])
def test_the_default_cost_is_what_the_run_is_charged(tmp_path, unit, per_shot, per_task):
    machine, circuit = priced(tmp_path, DeviceCost(price=0.08, unit=unit), sets=(15, 200_000))
    experiment = espovm.plan(circuit)(ANGLE)
    experiment.save(tmp_path / "experiment")
    fidelity = circuit(ANGLE)
    value = per_shot * machine.shots_paid + per_task * len(machine.tasks)
    fidelity.backward()
    both = per_shot * machine.shots_paid + per_task * len(machine.tasks)
    for each in (experiment, espovm.load(tmp_path / "experiment")):
        assert (each.cost(), each.cost(gradient=True)) == pytest.approx((value, both - value))
        assert f"about ${value:,.2f}" in repr(each)
        assert (each.cost(per_task=1), each.cost(per_shot=0)) == (2, 0)


@pytest.mark.parametrize("cost", [None, DeviceCost(price=0.075, unit="minute")])
def test_a_cost_without_any_price_warns(tmp_path, cost):
    experiment = espovm.plan(priced(tmp_path, cost)[1])(0.4)
    with pytest.warns(UserWarning, match="declares no price"):
        assert experiment.cost() == 0
