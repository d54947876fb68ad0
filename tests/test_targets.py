import re

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import stim
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pennylane import X, Y, Z

from pl_espovm import fidelity, targets
from pl_espovm._core.tensors import with_gradient
from pl_espovm._inputs.target_forms import as_target
from pl_espovm._states.dense_state import DenseState
from tests import reference
from tests.qnodes import make


def assert_state(target, amplitudes):
    """The target is the given vector, up to length and phase."""
    vector = np.array(amplitudes) / np.linalg.norm(amplitudes)
    assert_allclose(reference.projector(target.vector()), reference.projector(vector), atol=1e-12)


def graph_vector(n, edges):
    x = reference.all_bits(n)
    return (-1) ** sum((x[:, a] * x[:, b] for a, b in edges), np.zeros(2**n, int))


@pytest.mark.parametrize("n", [1, 2, 5, np.int64(3)])
def test_ghz_w_and_dicke(n):
    ones = reference.all_bits(n).sum(axis=1)
    assert_state(targets.ghz(n), 1.0 * (ones % n == 0))
    assert_state(targets.w(n), 1.0 * (ones == 1))
    for k in range(n + 1):
        assert_state(targets.dicke(n, k), 1.0 * (ones == k))


def test_wide_targets_form_no_vector():
    ring = nx.cycle_graph(300)
    wide = [targets.ghz(1000), targets.w(1000), targets.dicke(70, 68), targets.graph(ring)]
    assert [*map(repr, wide)] == ["ghz(1000)", "w(1000)", "dicke(70, 68)", "graph(300)"]
    assert_allclose([t.moments[0] for t in wide], [1 / 2, 1 / 1000, 1 / 2415, 2.0**-300])
    with pytest.raises(ValueError, match="the state vector that this needs has 1,000 qubits"):
        wide[1].vector()


def test_sparse_reads_the_first_bit_as_most_significant():
    target = targets.sparse({"110": 0.8j, "000": 0, "001": torch.tensor(0.6, dtype=torch.float64)})
    assert_allclose(target.vector(), [0, 0.6, 0, 0, 0, 0, 0.8j, 0])
    assert not target.is_real
    assert targets.sparse({"0": 0.6j, "1": -0.8j}).is_real


@pytest.mark.parametrize(
    ("edges", "wires", "n", "expected"),
    [
        ([(7, 2), (7, 5)], None, 3, [(0, 2), (1, 2)]),
        ([("c", "a"), ("c", "b")], None, 3, [(0, 1), (0, 2)]),
        ([("c", "a")], ["a", "b", "c"], 3, [(0, 2)]),
        ([(0, 2)], 3, 3, [(0, 2)]),
        ([(0, 1), (1, 0)], None, 2, [(0, 1)]),
        ([{0, 1}, frozenset({1, 2})], None, 3, [(0, 1), (1, 2)]),
        (np.array([[0, 1], [1, 2]]), None, 3, [(0, 1), (1, 2)]),
        (zip("ab", "bc", strict=True), None, 3, [(0, 1), (1, 2)]),
        ([], [0, 1], 2, []),
        (nx.Graph({2: [1], 0: []}), None, 3, [(1, 2)]),
        (nx.grid_2d_graph(2, 2), None, 4, [(0, 1), (0, 2), (1, 3), (2, 3)]),
    ],
)
def test_graph(edges, wires, n, expected):
    assert_state(targets.graph(edges, wires), graph_vector(n, expected))


@pytest.mark.parametrize(
    ("generators", "wires", "expected"),
    [
        (["+XX", "-ZZ"], None, [0, 1, 1, 0]),
        (("Y_", " \N{MINUS SIGN}IZ "), None, [0, 1, 0, 1j]),
        ([stim.PauliString("-YY"), "ZZ"], None, [1, 0, 0, 1]),
        (stim.Circuit("X 1\nH 0\nS 0").to_tableau(), None, [0, 1, 0, 1j]),
        ([-Z(1), Y(0)], None, [0, 1, 0, 1j]),
        ([-Z("b"), Y("a")], None, [0, 0, 1, 1j]),
        ([-Z("b"), Y("a")], ["a", "b"], [0, 1, 0, 1j]),
        ([-Z(1), Y(0)], 2, [0, 1, 0, 1j]),
        ([X(0) @ X(1), -1.0 * Z(0) @ Z(1)], None, [0, 1, 1, 0]),
        ([qml.pauli.PauliWord({0: "Y"})], None, [1, 1j]),
        ([-1 * qml.pauli.PauliWord({0: "Y"})], None, [1, -1j]),
    ],
)
def test_stabilizer(generators, wires, expected):
    assert_state(targets.stabilizer(generators, wires), expected)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 5), st.integers(0, 2**32))
def test_a_stabilizer_target_agrees_with_its_own_vector(n, seed):
    strings = reference.random_clifford(n, seed).to_tableau().to_stabilizers()
    target = targets.stabilizer([*map(str, strings)])
    dense = as_target(target.vector())
    expected = reference.stabilizer_projector(strings)
    assert_allclose(reference.projector(target.vector()), expected, atol=1e-12)
    assert target.is_real == dense.is_real
    assert_allclose(target.moments + target.diagonal_range, dense.moments + dense.diagonal_range)


def preparation(angle):
    qml.RY(angle, "a")
    qml.CNOT(["a", "c"])
    qml.X("c")
    return qml.expval(Z("a"))


@pytest.mark.parametrize(
    ("angle", "label"),
    [
        (np.pi / 2, "stabilizer(3)"),
        (torch.tensor(np.pi / 2, dtype=torch.float64), "stabilizer(3)"),
        (np.pi / 2 + 1e-4, "vector(3)"),
        (torch.tensor(0.3, dtype=torch.float64), "vector(3)"),
        (torch.tensor(np.pi / 2, dtype=torch.float64, requires_grad=True), "vector(3)"),
    ],
)
def test_from_circuit_recognises_clifford_circuits_and_keeps_the_order_of_wires(angle, label):
    with qml.queuing.AnnotatedQueue() as queue:
        target = targets.from_circuit(lambda: preparation(angle), ["c", "b", "a"])
    half = torch.as_tensor(angle, dtype=torch.float64).item() / 2
    assert_state(target, [0, np.sin(half), 0, 0, np.cos(half), 0, 0, 0])
    assert repr(target) == label
    assert not queue.queue


def test_from_circuit_takes_a_qnode_an_empty_circuit_and_a_wide_one():
    qnode = qml.QNode(lambda: preparation(np.pi), qml.device("default.qubit"))
    assert_state(targets.from_circuit(qnode, ["a", "c"]), [0, 0, 1, 0])
    assert_state(targets.from_circuit(lambda: X("ab"), "ab"), [0, 1])
    assert_state(targets.from_circuit(lambda: None, 2), [1, 0, 0, 0])
    wide = targets.from_circuit(lambda: [qml.H(0), *(qml.CNOT([0, k]) for k in range(1, 99))], 99)
    assert wide.generators.strings() == targets.ghz(99).generators.strings()


def test_from_circuit_keeps_the_gradient_unless_it_is_switched_off():
    angle = torch.tensor(np.pi / 2, dtype=torch.float64, requires_grad=True)
    target = targets.from_circuit(lambda: qml.RX(angle, 0), 1)
    with_gradient(0.0, target.cotangents(DenseState(np.array([[1.0, 0.0]])))).backward()
    assert angle.grad.item() == pytest.approx(-0.5)
    with torch.no_grad():
        assert repr(targets.from_circuit(lambda: qml.RX(angle, 0), 1)) == "stabilizer(1)"


@pytest.mark.parametrize(
    "amplitudes",
    [
        [0.6, 0.8j],
        (0.60001, 0.8j),
        np.array([0.6, 0, 0.8j, 0])[::2],
        qml.numpy.array([0.6, 0.8j]),
        torch.tensor([0.6, 0.8j], dtype=torch.complex64),
        torch.tensor([0.6, -0.8j], dtype=torch.complex128).conj(),
        torch.tensor([0, 1], dtype=torch.bfloat16),
        np.array([0, 1]),
    ],
)
def test_amplitudes_are_a_target_and_are_normalised(amplitudes):
    assert_state(as_target(amplitudes, 1), [complex(value) for value in amplitudes])


def test_a_target_does_not_follow_later_changes_to_its_amplitudes():
    array = np.array([1, 0], complex)
    tensor = torch.tensor(array, requires_grad=True)
    made = [as_target(array), as_target(tensor)]
    array[:] = tensor.data[:] = 0
    assert [target.expectation(DenseState(np.eye(2)[:1])) for target in made] == [1, 1]


def test_a_global_phase_is_real_but_phases_that_are_trained_are_not():
    vector = reference.random_state(8, 0, real=True)
    assert as_target(np.exp(0.3j) * vector).is_real
    assert as_target((np.exp(0.3j) * vector).astype(np.complex64)).is_real
    assert not as_target(vector * np.append(np.ones(255), 1j)).is_real
    assert as_target(torch.tensor(vector, requires_grad=True)).is_real
    assert not as_target(torch.tensor(vector + 0j, requires_grad=True)).is_real


def measuring():
    qml.measure(0)
    X(0)


BAD_VALUES = [
    (targets.ghz, [0], "the number of qubits is 0, but it must be an integer of at least 1"),
    (targets.w, [2.0], "the number of qubits is 2.0"),
    (targets.ghz, [1001], "the target has 1,001 qubits, and the limit is 1,000"),
    (targets.dicke, [3, 4], "k is 4, but 3 qubits hold at most 3 ones"),
    (targets.dicke, [3, -1], "k is -1"),
    (targets.dicke, [1000, 500], "entries, and the limit is 134,217,728"),
    (targets.sparse, [{}], "Pass a dict like"),
    (targets.sparse, [[1, 0]], "Pass a dict like"),
    (targets.sparse, [{1: 1.0}], "the key 1 is not a string of 0 and 1"),
    (targets.sparse, [{"020": 1.0}], "the key '020'"),
    (targets.sparse, [{"0": 0.6, "11": 0.8}], "the key '11'"),
    (targets.sparse, [{"0": 1, "1": 1}], "not normalised: its norm is 1.41421"),
    (targets.sparse, [{"0": np.nan}], "holds NaN or infinity"),
    (targets.sparse, [{"0": [0.6, 0.8]}], "Give one number for each bit string"),
    (targets.sparse, [{"0": torch.ones((), requires_grad=True)}], "of '0' requires grad"),
    (targets.graph, [[]], "the graph has no nodes"),
    (targets.graph, [[(0, 0)]], "the edge (0, 0) does not join two different nodes"),
    (targets.graph, [[(0, 1, 2)]], "the edge (0, 1, 2)"),
    (targets.graph, [[0, 1]], "the edge 0"),
    (targets.graph, [[(0, 1)], [0]], "the nodes [1] are not in wires"),
    (targets.graph, [[(0, 1)], [0, 1, 0]], "wires is [0, 1, 0]. Name at least one wire, and none"),
    (targets.stabilizer, ["XX"], "Pass a list such as"),
    (targets.stabilizer, [[]], "Pass a list such as"),
    (targets.stabilizer, [X(0) @ X(1)], "Pass a list such as"),
    (targets.stabilizer, [["XI", "ZI"]], "the generators 'XI' and 'ZI' anticommute"),
    (targets.stabilizer, [["ZZI", "IZZ", "-ZIZ"]], "'ZZI', 'IZZ', '-ZIZ' contradict"),
    (targets.stabilizer, [["XX", "ZZ", "YY"]], "'XX', 'ZZ', 'YY' contradict each other"),
    (targets.stabilizer, [["II", "ZZ"]], "too few: 1 independent ones"),
    (targets.stabilizer, [["XXX", "ZZI"]], "'XXX', 'ZZI' are too few"),
    (targets.stabilizer, [["XX", "Z"]], "the generator 'Z' has 1 qubits, but 'XX' has 2"),
    (targets.stabilizer, [["iX"]], "the generator 'iX' is not a Pauli word"),
    (targets.stabilizer, [[2 * X(0)]], "is not a Pauli word"),
    (targets.stabilizer, [[X(0) + Z(0)]], "is not a Pauli word"),
    (targets.stabilizer, [[X(0)], [1]], "is not a Pauli word on the target's wires"),
    (targets.stabilizer, [[X(0), X(1)], [0, 1, 0]], "none twice"),
    (targets.stabilizer, [stim.Tableau(0)], "the number of qubits is 0"),
    (targets.from_circuit, [lambda: X(2), 2], "acts on the wires [2]. Add them to wires"),
    (targets.from_circuit, [lambda: X(0), [0, 0]], "none twice"),
    (targets.from_circuit, [lambda: qml.BitFlip(0.1, 0), 1], "holds BitFlip on the wires [0], but"),
    (targets.from_circuit, [measuring, 1], "but a target is pure"),
    (targets.from_circuit, [lambda: qml.RX(np.nan, 0), 1], "RX on the wires [0] has a parameter"),
    (targets.from_circuit, [lambda: qml.RX(np.ones(2), 0), 1], "has a batch of 2 parameters"),
    (as_target, [[1, 0], 3], "the target has 1 qubits but 3 wires are measured. Pass wires="),
    (as_target, [[1, 0, 0, 0], 1], "the target has 2 qubits but 1 wires are measured"),
    (as_target, [[1, 1]], "the target is not normalised"),
    (as_target, [[0, 0]], "its norm is 0"),
    (as_target, [[np.nan, 1]], "the target holds NaN or infinity"),
    (as_target, [np.eye(2) / 2], "like a density matrix"),
    (as_target, [[1, 0, 0]], "has shape (3,). Pass a flat vector"),
    (as_target, [np.eye(4)[:2]], "has shape (2, 4)"),
    (as_target, [1.0], "has shape ()"),
    (as_target, [np.broadcast_to(0.0, 2**29)], "has 29 qubits, and the limit is 28"),
]
BAD_TYPES = [
    (targets.graph, [3], "Pass pairs of nodes, or a NetworkX or rustworkx graph"),
    (targets.sparse, [{"0": "1"}], "is not an array of numbers"),
    (targets.from_circuit, [[1, 0], 1], "Pass a function that applies the gates"),
    (targets.from_circuit, [lambda: None, None], "wires is None"),
    (as_target, [Z(0)], "is an operator. Use expval"),
    (as_target, ["01"], "Pass amplitudes, or use espovm.targets"),
    (as_target, [{"0": 1}], "is a dict. Use targets.sparse"),
    (as_target, [None], "Pass amplitudes, or use espovm.targets"),
    (as_target, [["XX", "ZZ"]], "Use targets.stabilizer"),
    (as_target, [qml.BasisState([1], 0)], "is a gate. Pass its amplitudes"),
    (as_target, [qml.pauli.PauliWord({0: "X"})], "is an operator. Use expval"),
    (as_target, [targets.ghz], "Call it, or use targets.from_circuit"),
    (as_target, [[[1, 0], [1]]], "is not an array of numbers"),
]


@pytest.mark.parametrize(
    ("error", "function", "args", "message"),
    [pytest.param(ValueError, *case, id=case[2]) for case in BAD_VALUES]
    + [pytest.param(TypeError, *case, id=case[2]) for case in BAD_TYPES],
)
def test_bad_input(error, function, args, message):
    with pytest.raises(error, match=re.escape(message)):
        function(*args)


@pytest.mark.parametrize(
    "build",
    [
        lambda: targets.from_circuit(lambda: qml.RY(1.0, 0), 2),
        lambda: targets.sparse({"00": 0.6, "11": 0.8}),
        lambda: targets.mps([np.eye(2), np.diag([0.6, 0.8])]),
        lambda: targets.ghz(2),
    ],
)
def test_a_target_stays_as_it_is_when_its_vector_is_changed(build):
    target = build()
    true = abs(target.vector()[0]) ** 2
    torch.from_numpy(target.vector()).copy_(torch.eye(4)[0])
    exact = make(lambda: None, lambda: fidelity(target), wires=2, shots=None)
    assert exact() == pytest.approx(true)
