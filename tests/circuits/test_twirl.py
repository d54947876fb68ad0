from collections import Counter
from itertools import permutations, product

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pl_espovm._backends.tapes import operations
from pl_espovm._circuits.frame_gates import halves
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.twirl import Twirl
from tests.chips import programs

WIRES = (0, 1, 2)
ONE = st.tuples(st.sampled_from(WIRES))
GATES = st.one_of(
    st.builds(Gate, st.sampled_from(["h", "s", "sdg", "x", "z"]), ONE, st.just(())),
    st.builds(Gate, st.sampled_from(["ry", "rz"]), ONE, st.tuples(st.floats(-3, 3))),
    st.sampled_from([Gate(name, pair) for name in ("cz", "cx") for pair in permutations(WIRES, 2)]),
    st.just(Gate("barrier", WIRES)),
)


def matrix(gates):
    ops = [qml.Identity(WIRES), *(op for gate in gates for op in operations(gate, WIRES))]
    return qml.matrix(qml.tape.QuantumScript(ops), WIRES)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(GATES, max_size=12), st.text("abc", max_size=3), st.booleans())
def test_a_twirled_circuit_reads_the_same_but_for_its_flips(gates, name, opposite):
    twirl = Twirl(name, opposite)
    twirled, flips = twirl.around(gates, 3), twirl.flips(3) @ [4, 2, 1]
    change = matrix(twirled) @ matrix(gates).conj().T
    assert_allclose(np.abs(change), np.eye(8)[np.arange(8) ^ flips], atol=1e-7)
    joint = [g for g in gates if len(g.qubits) > 1]
    assert [g for g in twirled if len(g.qubits) > 1] in (joint, [Gate("barrier", WIRES), *joint])


def test_the_circuits_of_a_pair_flip_opposite_bits():
    assert (Twirl("a").flips(70) ^ Twirl("a", True).flips(70)).all()


@pytest.mark.parametrize("name", ["cz", "cx"])
def test_every_pauli_comes_before_a_gate_equally_often(name):
    gate, counts = Gate(name, (0, 1)), Counter()
    circuits = (Twirl(str(k)).around([gate], 2) for k in range(3200))
    for before, count in Counter(tuple(own[: own.index(gate)]) for own in circuits).items():
        (word,) = qml.pauli_decompose(matrix(before), check_hermitian=False).pauli_rep
        counts[word] += count
    assert len(counts) == 16
    assert max(abs(count - 200) for count in counts.values()) < 5 * 200**0.5


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(GATES.filter(lambda gate: len(gate.qubits) == 1), max_size=4), st.booleans())
def test_a_first_gate_is_cut_at_no_cost_in_pulses_and_their_errors_cancel(gates, with_z):
    """Both pulses of a gate, or its one, turn too far by a small angle, in each twirl."""
    turns, shift = tuple((gate.name, gate.parameters) for gate in gates), 1e-4
    exact, mean = programs.unitary(plain(turns)), np.zeros((2, 2), complex)
    for flip, reverse in product([(), (("x", ()),)], [False, True]):
        last = flip + (("z", ()),) * with_z
        parts = [programs.merged(plain(part)) for part in halves(turns + last, reverse)]
        whole = programs.merged(plain(turns + last))
        assert pulses(parts[0] + parts[1]) == pulses(whole)
        played = [
            ("rx", programs.PULSE_ANGLES[name] + shift) if angle is None else (name, angle)
            for name, angle in parts[0] + parts[1]
        ]
        found = programs.unitary(played + list(plain(last)))
        mean += found.conj().T @ programs.Z @ found / 4
    assert_allclose(mean, exact.conj().T @ programs.Z @ exact, atol=shift / 100)


def plain(turns):
    return tuple((name, *(parameters or [None])) for name, parameters in turns)


def pulses(natives):
    return sum(name != "rz" for name, _ in natives)
