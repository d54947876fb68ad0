from itertools import permutations

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pl_espovm._backends.tapes import operations
from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.twirl import Twirl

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
    assert [g for g in twirled if len(g.qubits) > 1] == [g for g in gates if len(g.qubits) > 1]


def test_the_circuits_of_a_pair_flip_opposite_bits():
    assert (Twirl("a").flips(70) ^ Twirl("a", True).flips(70)).all()


@pytest.mark.parametrize("name", ["cz", "cx"])
def test_every_pauli_comes_before_a_gate_equally_often(name):
    gate, counts = Gate(name, (0, 1)), {}
    for k in range(3200):
        twirled = Twirl(str(k)).around([gate], 2)
        before = tuple(twirled[: twirled.index(gate)])
        counts[before] = counts.get(before, 0) + 1
    assert len(counts) == 16
    assert max(abs(count - 200) for count in counts.values()) < 5 * 200**0.5
