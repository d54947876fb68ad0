"""Chips with dead qubits, broken gates and missing properties, in placement, routing and rates."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from qiskit.circuit.library import CXGate, Measure, UGate
from qiskit.circuit.parametervector import ParameterVector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2

import pl_espovm as espovm
from tests.backends.stand_ins import Service, qubits_of
from tests.qnodes import assert_close, ghz, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

from_backend = espovm.MeasurementNoise.from_backend


@pytest.fixture
def service(monkeypatch):
    return Service(monkeypatch)


def chip(errors=None, off=(), fake=FakeGuadalupeV2):
    """A fake chip with other ``errors``, and some qubits and gates that are not operational.

    A gate is named as ``("cx", 0, 1)``. An error of ``None`` is not reported.
    """
    backend, errors = fake(), errors or {}
    properties = backend.properties().to_dict()
    # IBM's converter fails on a dead qubit if a gate with no configuration has properties.
    properties["gates"] = [gate for gate in properties["gates"] if gate["gate"] != "reset"]

    def edit(entries, key, name, is_off):
        (entry,) = (entry for entry in entries if entry["name"] == name)
        entry["value"] = errors.get(key, entry["value"])
        if entry["value"] is None:
            entries.remove(entry)
        if is_off:
            entries.append(entry | {"name": "operational", "value": 0})

    for qubit, entries in enumerate(properties["qubits"]):
        edit(entries, ("measure", qubit), "readout_error", qubit in off)
    for gate in properties["gates"]:
        key = gate["gate"], *gate["qubits"]
        edit(gate["parameters"], key, "gate_error", key in off)
    backend._props_dict = properties
    return backend


def pair(a, b, error=1.0):
    return {("cx", a, b): error, ("cx", b, a): error}


def quiet(backend):
    """A simulator with no noise, and a chip's gates and reports."""
    return AerSimulator(target=backend.target)


def run_ghz(device, n, prepare=None, **options):
    options = {"layout": "line", "shots": 40, "ensemble": "tailored", **options}
    target = espovm.targets.ghz(n)
    circuit = make(
        prepare or (lambda: ghz(n)), lambda: espovm.fidelity(target, range(n)), device, **options
    )
    circuit()
    return circuit.estimates


def qubits_used(service):
    return set().union(*map(qubits_of, service.circuits))


def gates_used(service):
    return {
        (gate.name, *(circuit.find_bit(qubit).index for qubit in gate.qubits))
        for circuit in service.circuits
        for gate in circuit.data
    }


@pytest.mark.slow
def test_a_broken_one_qubit_gate_is_avoided_and_warns_if_it_was_chosen(service):
    chosen, backend = espovm.best_qubits(chip(), 3), chip({("sx", 12): 1})
    assert 12 in chosen
    options = {"ensemble": "auto", "shots": 4000, "shots_per_setting": 100}
    assert_close(run_ghz(service.device(3, backend), 3, **options), 0.89, most=0.02)
    assert 12 not in qubits_used(service)
    with pytest.warns(UserWarning, match=r"use sx on \[12\], which the chip reports as broken"):
        assert run_ghz(service.device(3, backend, initial_layout=chosen), 3, **options).value < 0.5


@pytest.mark.parametrize(
    ("errors", "off"),
    [
        ({}, [15]),
        ({}, [("sx", 15)]),
        ({("sx", 15): 1}, []),
        ({("x", 15): 0.2}, []),
        ({("measure", 15): 0.5}, []),
        ({("measure", 15): None}, []),
        ({("measure", 15): np.nan}, []),
    ],
    ids=str,
)
def test_the_best_qubit_is_given_up_for_a_fault_or_a_missing_rate(errors, off):
    assert espovm.best_qubits(chip(), 1) == [15]
    assert all(15 not in espovm.best_qubits(chip(errors, off), n) for n in (1, 2, 3))


def test_a_pair_with_no_reported_error_is_not_favoured():
    assert espovm.best_qubits(chip(pair(0, 1, None)), 2) == espovm.best_qubits(chip(), 2) != [0, 1]


def test_a_chip_with_too_few_working_qubits_is_refused():
    backend = chip({("measure", qubit): 0.5 for qubit in range(5)}, fake=FakeManilaV2)
    with pytest.raises(ValueError, match="longest working path found on the chip has 0"):
        espovm.best_qubits(backend, 1)


@pytest.mark.parametrize("wires", [1, 16])
def test_a_dead_qubit_gets_no_wire_that_is_used(service, wires):
    assert run_ghz(service.device(wires, quiet(chip(off=[7]))), 1).value == pytest.approx(1)
    assert 7 not in qubits_used(service)


@pytest.mark.parametrize(
    ("off", "layout", "message"),
    [
        ([7], [4, 7], r"qubits \[7\] are not operational"),
        ([("sx", 7), ("x", 7)], [7, 4], r"sx on \[7\], x on \[7\] as broken or not operational"),
        ([("cx", 0, 1), ("cx", 1, 0)], [0, 1], "no operational gates connect them"),
        ([1], [0, 2], "no operational gates connect them"),
    ],
)
def test_chosen_qubits_that_cannot_run_the_circuit_are_refused(service, off, layout, message):
    with pytest.raises(ValueError, match=message):
        run_ghz(service.device(2, quiet(chip(off=off)), initial_layout=layout), 2)
    assert not service.jobs


@pytest.mark.parametrize(
    ("errors", "message"),
    [(pair(0, 1), r"cx on \[[01], [01]\]"), ({("measure", 1): 0.6}, r"measure on \[1\]")],
)
def test_a_fault_that_cannot_be_avoided_warns_in_a_plan_too(service, errors, message):
    device = service.device(2, quiet(chip(errors)), initial_layout=[0, 1])
    circuit = make(lambda: ghz(2), espovm.shadow, device, shots=20)
    with pytest.warns(UserWarning, match=f"{message}.* reports as broken"):
        espovm.plan(circuit)()


def test_a_broken_gate_under_a_condition_warns(service):
    backend = quiet(chip({("x", 1): 1}, fake=FakeManilaV2))
    device = service.device(2, backend, initial_layout=[0, 1])
    circuit = make(
        lambda: qml.cond(qml.measure(0), qml.X)(1),
        lambda: espovm.expval(qml.Z(1)),
        device,
        shots=20,
    )
    with pytest.warns(UserWarning, match=r"use x on \[1\]"):
        circuit()


@pytest.mark.parametrize(
    ("errors", "layout", "avoided"),
    [
        (pair(1, 4), [1, 4], {("cx", 1, 4), ("cx", 4, 1)}),
        ({("sx", 4): 1}, [1, 7], {("cx", 1, 4), ("cx", 4, 1), ("sx", 4)}),
    ],
)
def test_routing_goes_around_a_fault(service, errors, layout, avoided):
    device = service.device(2, quiet(chip(errors)), initial_layout=layout)
    with pytest.warns(UserWarning, match="routing takes"):
        assert run_ghz(device, 2).value == pytest.approx(1)
    assert avoided.isdisjoint(gates_used(service))


def test_a_gate_that_is_broken_one_way_is_turned_round(service):
    device = service.device(2, quiet(chip({("cx", 0, 1): 1})), initial_layout=[0, 1])
    assert run_ghz(device, 2).value == pytest.approx(1)
    assert {gate for gate in gates_used(service) if gate[0] == "cx"} == {("cx", 1, 0)}


def star():
    qml.Hadamard(1)
    for wire in (0, 2, 3):
        qml.CNOT([1, wire])


@pytest.mark.parametrize("wires", [4, 16])
@pytest.mark.parametrize("options", [{}, {"layout_method": "dense"}, {"layout_method": "sabre"}])
def test_qiskits_own_placement_keeps_off_faults(service, wires, options):
    errors = {("sx", 1): 1, ("sx", 12): 1} | pair(6, 7)
    device = service.device(wires, quiet(chip(errors)), **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*routing takes")
        assert run_ghz(device, 4, star).value == pytest.approx(1)
    assert qubits_used(service).isdisjoint({1, 12})
    assert gates_used(service).isdisjoint(pair(6, 7))
    assert options or len(qubits_used(service)) == 4


def test_faults_count_where_the_transpiler_is_given_other_gates(service):
    backend = quiet(chip({("sx", 1): 1}, off=[0]))
    run_ghz(service.device(2, backend, basis_gates=["cx", "rz", "sx"]), 2)
    assert qubits_used(service).isdisjoint({0, 1})


def test_a_chip_that_couples_all_qubits_keeps_off_a_broken_one(service):
    target = Target(num_qubits=3)
    errors = {(qubit,): InstructionProperties(error=float(qubit == 0)) for qubit in range(3)}
    target.add_instruction(UGate(*ParameterVector("angle", 3)), errors)
    target.add_instruction(Measure(), dict.fromkeys(errors))
    target.add_instruction(CXGate())
    backend = AerSimulator(target=target)
    assert run_ghz(service.device(2, backend), 2).value == pytest.approx(1)
    assert qubits_used(service) == set(espovm.best_qubits(backend, 2)) == {1, 2}


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({("measure", 1): None}, "no error for the readout of qubit 1,"),
        (pair(1, 2, None), r"no error for the pair \(1, 2\),"),
        ({("sx", 1): 1}, "qubit 1 as broken"),
        ({("measure", 1): 0.7}, "qubit 1 as broken"),
        (pair(1, 2), r"the pair \(1, 2\) as broken"),
    ],
)
def test_reported_rates_that_are_missing_or_broken_warn(errors, message):
    backend = chip(errors)
    with pytest.warns(UserWarning, match=message):
        from_backend(backend, [0, 1, 2])
    assert from_backend(backend, [3, 5, 8]) == from_backend(chip(), [3, 5, 8])


def test_a_pair_has_the_rate_of_the_direction_that_is_reported():
    rates = from_backend(chip({("cx", 0, 1): None, ("cx", 1, 0): 0.03}), [0, 1])
    assert rates.two_qubit[0, 1] == pytest.approx(0.04)


def test_a_dead_qubit_has_no_rates():
    with pytest.raises(ValueError, match=r"qubits \[7\] are not operational"):
        from_backend(chip(off=[7]), [4, 7])
