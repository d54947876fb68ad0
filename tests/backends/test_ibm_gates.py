"""What IBM's chips are sent passes the runtime's own checks, and is the circuit that was meant."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeSherbrooke, FakeTorino

import pl_espovm as espovm
from pl_espovm._backends.choose_backend import backend_for
from pl_espovm._circuits.gates import Gate
from pl_espovm._schemes.plan import Circuit
from tests.backends.ibm_chips import validate, with_fractional_gates, with_ibms_translation
from tests.backends.stand_ins import Service, quiet_ibm
from tests.qnodes import assert_close, make, state_of

WIRES = (0, 1, 2)
SETTING = [
    Gate("h", (0,)),
    Gate("cz", (0, 1)),
    Gate("barrier", WIRES),
    Gate("cz", (0, 1)),
    Gate("cx", (2, 1)),
    Gate("rz", (1,), (-0.4,)),
    Gate("cx", (2, 1)),
]


def entangle(angle=-0.7):
    for wire in WIRES:
        qml.RY(0.9 + wire, wire)
    qml.CNOT([0, 1])
    qml.RZ(0.8, 1)
    qml.CNOT([0, 1])
    qml.IsingZZ(angle, [1, 2])
    qml.IsingXX(-2.5, [0, 1])
    qml.CRY(angle, [2, 1])


@cache
def chip_of(fake, fractional, translates):
    chip = with_fractional_gates(fake()) if fractional else fake()
    return with_ibms_translation(chip) if translates else chip


def state_on(qubits, circuit):
    """The state of a circuit on three of a chip's qubits, before they are read."""
    small = QuantumCircuit(3)
    for gate in circuit.data:
        if gate.name not in ("measure", "barrier"):
            places = [2 - qubits.index(circuit.find_bit(qubit).index) for qubit in gate.qubits]
            small.append(gate.operation, places)
    return Statevector(small).data


@pytest.mark.slow
@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("fake", [FakeTorino, FakeSherbrooke], ids=["heron", "eagle"])
@pytest.mark.parametrize(("fractional", "translates"), [(False, True), (True, True), (True, False)])
def test_every_angle_is_valid_and_exact_at_every_level(fake, fractional, translates, level):
    chip = chip_of(fake, fractional, translates)
    backend = backend_for(
        qml.device("qiskit.remote", wires=3, backend=chip, optimization_level=level)
    )
    angles = [-7.0, -np.pi, -2.0, -np.pi / 2, -0.7, 0.0, 0.7, np.pi / 2, 2.0, np.pi, 4.0]
    tapes = [qml.tape.make_qscript(entangle)(angle) for angle in angles]
    for tape in tapes:
        tape.trainable_params = [4, 6]
    tapes.append(qml.tape.QuantumScript(tapes[0].operations, trainable_params=[]))
    circuits = [Circuit(tape, SETTING, WIRES, 1) for tape in tapes]
    programs = backend.compile(circuits)
    sent = [program.circuit() for program in programs]
    validate(sent, chip)
    assert all(("rzz" in circuit.count_ops()) == fractional for circuit in sent[:1] + sent[-1:])
    for circuit, got in zip(circuits, sent, strict=True):
        meant = qml.matrix(qml.tape.QuantumScript(backend.all_operations(circuit)), WIRES)[:, 0]
        assert abs(np.vdot(meant, state_on(backend.qubits, got))) == pytest.approx(1)
    # The shifts share their two-qubit gates, but for an rzz by π, which is two Z.
    counts = [circuit.num_nonlocal_gates() for circuit in sent[:-1]]
    assert (
        len({n + (fractional and abs(a) == np.pi) for n, a in zip(counts, angles, strict=True)})
        == 1
    )
    measurement = programs[0].measurement.circuit
    assert measurement.num_nonlocal_gates() == 4
    assert "rzz" not in measurement.count_ops()


@pytest.mark.slow
def test_a_value_its_gradient_and_pennylanes_own_run_with_fractional_gates(monkeypatch):
    service, chip = Service(monkeypatch), FakeFractionalBackend()
    device = service.device(3, quiet_ibm(FakeFractionalBackend), initial_layout=[3, 1, 2])
    target = state_of(entangle, 3, 0.5)
    options = {"layout": "line", "shots_per_setting": 25}
    circuit = make(entangle, lambda: espovm.fidelity(target), device, shots=4000, **options)
    exact = make(entangle, lambda: espovm.fidelity(target), "default.qubit", shots=None)
    angle = torch.tensor(-0.7, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(truth := exact(angle), angle)
    circuit(angle)
    assert_close(circuit.estimates, truth.item(), most=0.05)
    assert_close(espovm.gradient(circuit)(angle), slope.item(), most=0.05)

    def measure():
        return espovm.shadow(), qml.probs(wires=WIRES)

    _, probabilities = make(entangle, measure, device, shots=2000, **options)()
    assert probabilities == pytest.approx(abs(state_of(entangle, 3)) ** 2, abs=2.5 / 2000**0.5)
    validate(service.circuits, chip)
    assert all("rzz" in sent.count_ops() for sent in service.circuits)


def test_pennylanes_own_expval_keeps_its_qubit_with_fractional_gates():
    def prepare():
        qml.IsingXX(-2.5, [0, 1])

    def measure():
        return espovm.shadow(), qml.expval(qml.Z(0))

    options = {"initial_layout": [3, 4], "simulator": {"seed_simulator": 1}}
    device = qml.device("qiskit.remote", wires=2, backend=FakeFractionalBackend(), **options)
    assert make(prepare, measure, device, shots=400, shots_per_setting=200)()[1] < -0.4


def test_a_conditional_rzz_is_folded_too():
    def prepare():
        qml.Hadamard(0)
        qml.cond(qml.measure(0), qml.IsingZZ)(-2.5, [1, 2])

    chip = FakeFractionalBackend()
    backend = backend_for(qml.device("qiskit.remote", wires=3, backend=chip))
    (program,) = backend.compile([Circuit(qml.tape.make_qscript(prepare)(), [], WIRES, 1)])
    validate([program.circuit()], chip)
    (branch,) = program.circuit().get_instructions("if_else")
    assert "rzz" in branch.operation.blocks[0].count_ops()
