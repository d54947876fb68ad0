"""Native gates against the unitaries that they stand for."""

import numpy as np
import pennylane as qml
import pytest
from braket.circuits import Circuit, Instruction
from braket.circuits.translations import BRAKET_GATES
from scipy.stats import unitary_group

from pl_espovm._circuits.pulses import ChipStep, NativeGates, cnot

SETS = [("prx", "cz"), ("rx", "rz", "cz"), ("gpi", "gpi2", "zz"), ("prx", "rz", "xx")]
SETS += [("rx", "rz", "cnot")]
CLIFFORDS = [qml.matrix(gate(0)) for gate in (qml.H, qml.S, qml.X, qml.Y, qml.SX)]
H, S, X, *_ = CLIFFORDS


def written(names, steps):
    native = NativeGates.among(names)
    return list(native.spelled(native.merged(steps)))


def pulses(names, steps):
    return sum(len(g.qubits) == 1 and g.name != "rz" for g in written(names, steps))


def turns(*matrices, is_trained=False):
    return [ChipStep("turn", (0,), matrix, is_trained) for matrix in matrices]


@pytest.mark.parametrize("names", SETS)
def test_native_gates_do_the_same_up_to_phases_at_the_end(names):
    rng = np.random.default_rng(1)
    for trial in range(12):
        steps, ops = [], []
        for _ in range(30):
            a, b = rng.permutation(3)[:2].tolist()
            matrix = CLIFFORDS[rng.integers(5)]
            if trial % 2 and rng.random() < 0.5:
                matrix = unitary_group.rvs(2, random_state=rng)
            new, op = [
                ([ChipStep("cz", (a, b))], qml.CZ([a, b])),
                (cnot(a, b), qml.CNOT([a, b])),
                ([ChipStep("barrier", (a, b))], qml.Identity(a)),
                ([ChipStep("turn", (a,), matrix, trial % 3 == 0)], qml.QubitUnitary(matrix, a)),
            ][min(rng.integers(8), 3)]
            steps, ops = steps + new, [*ops, op]
        gates = written(names, steps)
        assert {gate.name for gate in gates} <= set(names)
        assert sum(len(g.qubits) == 2 for g in gates) == sum(s.name == "cz" for s in steps)
        circuit = Circuit(Instruction(BRAKET_GATES[n](*angles), on) for n, on, angles in gates)
        wanted = qml.matrix(qml.tape.QuantumScript(ops), wire_order=range(3))
        rest = circuit.i(range(3)).to_unitary() @ wanted.conj().T
        assert np.allclose(abs(rest), np.eye(8), atol=1e-10)


@pytest.mark.parametrize("names", SETS[:3])
def test_gates_between_barriers_take_the_fewest_pulses(names):
    tilt, general = qml.matrix(qml.RY(0.3, 0)), 1 if "prx" in names else 2
    assert pulses(names, turns(H, S, S, H, X, S)) == 0
    assert pulses(names, turns(X, S, H, S, X)) == pulses(names, turns(H, S, S, H)) == 1
    assert pulses(names, turns(tilt, S, tilt, X)) == general
    assert pulses(names, turns(qml.matrix(qml.RY(np.float32(np.pi / 2), 0)))) == 1
    assert pulses(names, [*turns(H), ChipStep("barrier", (0,)), *turns(H)]) == 2
    for matrix in (np.eye(2), H, X):
        assert pulses(names, turns(matrix, is_trained=True)) == general


@pytest.mark.parametrize("names", [("rx", "rz", "iswap"), ("gpi", "gpi2", "ms"), ("rx", "cz"), ()])
def test_gates_that_do_not_serve_are_told_apart(names):
    assert NativeGates.among(names) is None
