"""Ordinary inputs that are easy to misread, each with its right value, through public names."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import rustworkx as rx
import scipy.sparse
import stim
import torch
from numpy.testing import assert_allclose
from pennylane import X, Y, Z
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Pauli, PauliList, StabilizerState, Statevector

import pl_espovm as espovm
from pl_espovm import targets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOPSIDED = np.array([0, 0, 0, 0, 1, 0, 0, 1]) / np.sqrt(2)
PATH = np.array([1, 1, 1, 1, 1, -1, -1, 1]) / np.sqrt(8)
"""The graph state of a path whose middle is the first qubit."""


def lopsided(wires=(0, 1, 2)):
    X(wires[0])
    qml.H(wires[1])
    qml.CNOT([wires[1], wires[2]])


def lopsided_in_qiskit():
    circuit = QuantumCircuit(3)
    circuit.x(0)
    circuit.h(1)
    circuit.cx(1, 2)
    return circuit


def qnode(prepare, measure, wires=3, shots=None, device="default.qubit", **options):
    def circuit():
        prepare()
        return measure()

    plain = qml.QNode(circuit, qml.device(device, wires=wires), shots=shots)
    return espovm.with_shadows(plain, seed=1, **options)


def fidelity(state, target, wires=3):
    labels = range(wires) if isinstance(wires, int) else wires
    return qnode(lambda: qml.StatePrep(state, labels), lambda: espovm.fidelity(target), wires)()


def assert_close(estimate, exact):
    assert abs(float(estimate) - exact) < 5 * float(estimate.stderr) < 0.5


@pytest.fixture(scope="module")
def shadow():
    return qnode(lopsided, espovm.shadow, shots=4000)()


@pytest.mark.parametrize(
    "build",
    [
        lambda: targets.stabilizer([X(0), Z(1)]),
        lambda: targets.stabilizer([X(0) @ Z(1), -1 * (-1 * Z(1))]),
        lambda: targets.stabilizer({X(0): 1, Z(1): 1}),
        lambda: targets.stabilizer(word(k) for k, word in enumerate([X, Z])),
        lambda: targets.from_circuit([qml.H(0), qml.S(1)], 2),
        lambda: targets.from_circuit(qml.H(0), 2),
        lambda: targets.from_circuit(qml.tape.QuantumTape([qml.H(0)]), 2),
    ],
)
def test_operators_that_describe_a_target_do_not_run_as_gates(build):
    circuit = qnode(lambda: qml.RY(0.4, 0), lambda: espovm.fidelity(build()), 2)
    assert [op.name for op in circuit.construct((), {}).operations] == ["RY"]
    assert circuit() == pytest.approx((1 + np.sin(0.4)) / 2)


def test_observables_that_are_asked_inside_a_circuit_do_not_run_as_gates(shadow):
    with qml.queuing.AnnotatedQueue() as queue:
        shadow.expval([Z(0), qml.Hamiltonian([1.0], [X(1) @ X(2)])])
        espovm.shots_needed({"a": X(0), "b": Y(0) + Z(1)}, 0.1)
    assert not queue.queue


ARRAYS = [qml.numpy.array([0, 1, 2]), torch.arange(3), np.arange(3)]


@pytest.mark.parametrize("w", ARRAYS, ids=["autograd", "torch", "numpy"])
@pytest.mark.parametrize("on_device", ["none", "count", "array"])
def test_entries_of_an_array_are_the_wires_that_they_print_as(w, on_device):
    wires = {"none": None, "count": 3, "array": w}[on_device]

    def measure():
        return espovm.fidelity(LOPSIDED, wires=w), espovm.expval(Z(w[0]) @ X(w[1]) @ X(2))

    assert qnode(lambda: lopsided(w), measure, wires)() == pytest.approx((1, -1))
    for sampler in ("auto", "circuits"):
        options = {"sampler": sampler, "shots_per_setting": 10}
        collect = qnode(lambda: lopsided(w), espovm.shadow, wires, 600, **options)
        taken = collect()
        assert repr(taken.wires) == "(0, 1, 2)"
        assert_close(taken.fidelity(LOPSIDED), 1)
    assert repr(espovm.plan(collect)().wires) == "(0, 1, 2)"


@pytest.mark.parametrize("w", ARRAYS, ids=["autograd", "torch", "numpy"])
def test_entries_of_an_array_name_wires_in_targets_noise_and_files(w, shadow, tmp_path):
    for target in (
        targets.from_circuit(lambda: lopsided(w), 3),
        targets.from_circuit(lopsided, w),
        targets.stabilizer([-Z(w[0]), X(w[1]) @ X(w[2]), Z(w[1]) @ Z(2)]),
    ):
        assert fidelity(LOPSIDED, target) == pytest.approx(1)
    assert fidelity(PATH, targets.graph([(w[0], w[2]), (w[0], w[1])])) == pytest.approx(1)

    keyed = espovm.MeasurementNoise({(w[1], 2): 0.1}, readout={w[0]: 0.1, 1: 0.2})
    plain = espovm.MeasurementNoise({(1, 2): 0.1}, readout={0: 0.1, 1: 0.2})
    values = [float(shadow.fidelity(LOPSIDED, mitigate=noise)) for noise in (keyed, plain)]
    assert values[0] == values[1]

    qnode(lopsided, lambda: espovm.shadow([w[2], w[0]]), shots=100)().save(tmp_path / "s")
    assert repr(espovm.load(tmp_path / "s").wires) == "(2, 0)"


def test_two_labels_for_one_wire_are_multiplied_as_one_wire(shadow):
    first, second = torch.tensor(0), torch.tensor(0)
    assert float(shadow.expval(-1j * (X(first) @ Y(second)))) == float(shadow.expval(Z(0)))


def test_a_set_of_wires_warns_unless_it_is_in_order():
    espovm.shadow({0, 1})
    with pytest.warns(UserWarning, match="wires is a set, which has no order"):
        espovm.shadow({"a", "b"})


def test_a_pauli_sentence_is_one_observable(shadow):
    operator = 0.6 * qml.prod(*map(X, range(4))) + 0.8 * Z(0) @ Y(1) @ Y(2) @ Z(3)
    assert espovm.shots_needed(operator.pauli_rep, 0.01) == espovm.shots_needed(operator, 0.01)
    word = qml.pauli.PauliWord({1: "X", 2: "X"})
    assert_close(shadow.expval(word), 1)
    assert_close(shadow.expval(0.5 * word + qml.pauli.PauliWord({0: "Z"})), -0.5)


def test_a_pauli_sentence_passes_on_the_gradient_of_a_coefficient_of_one(shadow):
    one = torch.tensor(1.0, requires_grad=True)
    shadow.expval(qml.pauli.PauliSentence({qml.pauli.PauliWord({0: "Z"}): one})).value.backward()
    assert one.grad.item() == pytest.approx(-1)


def test_plain_coefficients_beside_a_trained_one_keep_their_precision(shadow):
    trained = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    estimate = shadow.expval(
        qml.sum(qml.s_prod(trained, Z(1)), qml.s_prod(np.array(0.1), qml.H(0) @ qml.H(0)))
    )
    assert estimate.value.item() == pytest.approx(0.1, abs=1e-14)


def test_a_pauli_list_is_several_observables(shadow):
    first, pair = shadow.expval(PauliList(["IIZ", "XXI"]))
    assert_close(first, -1)
    assert_close(pair, 1)


@pytest.mark.parametrize(
    ("observable", "remedy"),
    [
        (qml.FermiC(0) * qml.FermiA(0), "qml.jordan_wigner"),
        (qml.FermiC(0) + qml.FermiA(0), "qml.jordan_wigner"),
        (qml.BoseWord({(0, 0): "+"}), "qml.binary_mapping"),
    ],
    ids=["word", "sentence", "boson"],
)
def test_particles_are_told_of_their_mapping(shadow, observable, remedy):
    for ask in (shadow.expval, espovm.expval, lambda o: espovm.shots_needed(o, 0.1)):
        with pytest.raises(TypeError, match=remedy):
            ask(observable)


def test_a_dict_of_amplitudes_is_no_dict_of_targets(shadow):
    for ask in (shadow.fidelity, espovm.fidelity, lambda t: espovm.shots_needed(t, 0.1)):
        with pytest.raises(TypeError, match=r"targets\.sparse"):
            ask({"100": 0.6, "111": 0.8})


@pytest.mark.parametrize(
    "generators",
    [
        {"XX": 1, "ZZ": -1},
        {"XX": 1.0, "-ZZ": np.int8(1)},
        (X(0) @ X(1) - Z(0) @ Z(1)).pauli_rep,
        ["XX", "-ZZ", "YY"],
        ["II", "XX", "XX", "YY"],
    ],
    ids=["dict", "signed twice", "sentence", "redundant", "repeated"],
)
def test_signs_count_and_redundant_generators_are_allowed(generators):
    state = np.array([0, 1, 1, 0]) / np.sqrt(2)
    assert fidelity(state, targets.stabilizer(generators), 2) == pytest.approx(1)


@pytest.mark.parametrize("value", [0, 0.5, "-", None])
def test_a_dict_gives_generators_nothing_but_signs(value):
    with pytest.raises(ValueError, match="give each word its sign, 1 or -1"):
        targets.stabilizer({"XX": 1, "ZZ": value})


def flip_first():
    X(0)
    return qml.expval(X(0))


def test_a_qnode_is_the_state_that_its_transforms_make():
    plain = qml.QNode(flip_first, qml.device("default.qubit", wires=2))
    swapped = qml.map_wires(plain, {0: 1, 1: 0})
    decorated = qml.map_wires(qnode(lambda: X(0), espovm.shadow, 2, 10), {0: 1, 1: 0})
    for target in (targets.from_circuit(swapped, 2), swapped, decorated):
        assert fidelity([0, 1, 0, 0], target, 2) == pytest.approx(1)
    diagonal = qml.transforms.diagonalize_measurements(plain)
    assert fidelity([0, 0, 1, 0], targets.from_circuit(diagonal, 2), 2) == pytest.approx(1)


def test_a_transform_that_adds_noise_is_left_out_with_a_warning():
    plain = qml.QNode(flip_first, qml.device("default.mixed", wires=2))
    with pytest.warns(UserWarning, match="insert leaves no single pure state"):
        target = targets.from_circuit(qml.noise.insert(plain, qml.BitFlip, 0.1), 2)
    assert fidelity([0, 0, 1, 0], target, 2) == pytest.approx(1)


@pytest.mark.parametrize("kind", [Statevector, DensityMatrix])
def test_a_qiskit_array_is_read_as_it_is_stored_with_a_warning(kind):
    state = kind(lopsided_in_qiskit())
    with pytest.warns(UserWarning, match=r"targets\.from_qiskit"):
        assert fidelity(LOPSIDED, state) == pytest.approx(0.25)
    assert fidelity(LOPSIDED, targets.from_qiskit(state)) == pytest.approx(1)
    assert fidelity(np.eye(8)[2], kind.from_label("010")) == pytest.approx(1)


def test_qiskit_paulis_are_read_as_they_print_with_a_warning():
    paulis = PauliList(["-IIZ", "XXI", "ZZI"])
    with pytest.warns(UserWarning, match=r"targets\.from_qiskit"):
        assert fidelity(LOPSIDED, targets.stabilizer(paulis)) == pytest.approx(0.25)
    assert fidelity(LOPSIDED, targets.from_qiskit(paulis)) == pytest.approx(1)
    assert repr(targets.stabilizer([Pauli("XX"), Pauli("ZZ")])) == "stabilizer(2)"


def test_from_qiskit_keeps_a_wide_clifford_circuit_as_generators():
    circuit = QuantumCircuit(80)
    circuit.h(0)
    circuit.cx(0, range(1, 80))
    circuit.x(0)
    circuit.measure_all()

    def prepare():
        qml.H(0)
        for wire in range(1, 80):
            qml.CNOT([0, wire])
        X(0)

    target = targets.from_qiskit(circuit)
    assert qnode(prepare, lambda: espovm.fidelity(target), 80, None, "default.clifford")() == 1


def test_small_rotations_and_first_resets_count():
    circuit = QuantumCircuit(1)
    circuit.ry(2e-4, 0)
    assert fidelity([0, 1], targets.from_qiskit(circuit), 1) == pytest.approx(1e-8)
    state = np.kron([1, 1], [1, 1j]) / 2
    assert fidelity(state, stim.Circuit("RX 0\nRY 1"), 2) == pytest.approx(1)


def changed(change):
    circuit = lopsided_in_qiskit()
    change(circuit)
    return circuit


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (changed(lambda c: c.rx(Parameter("t"), 0)), "free parameters ['t']"),
        (changed(lambda c: c.rx(np.nan, 0)), "the gate rx on the qubits [0]"),
        (changed(lambda c: c.reset(1)), "holds reset on the qubits [1]"),
        (changed(lambda c: c.initialize([0, 1], 1)), "holds reset on the qubits [1]"),
        (changed(lambda c: (c.measure_all(), c.h(2))), "holds h on the qubits [2]"),
        (Statevector([1, 0, 0]), "is not on qubits"),
        (DensityMatrix(np.eye(2) / 2), "not that of a pure state"),
        (LOPSIDED, "wrap an array in a Statevector"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_from_qiskit_refuses_what_is_no_pure_state(thing, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        targets.from_qiskit(thing)


@pytest.mark.parametrize(
    "build",
    [
        lambda wires: targets.graph([("c", "a"), ("a", "b")], wires),
        lambda wires: targets.stabilizer(
            [X("c") @ Z("a"), X("a") @ Z("b") @ Z("c"), X("b") @ Z("a")], wires
        ),
        lambda wires: targets.from_circuit(
            lambda: qml.StatePrep(PATH, list("abc")), wires or list("cab")
        ),
    ],
    ids=["graph", "stabilizer", "circuit"],
)
def test_labels_in_another_order_meet_the_wires_by_place_with_a_warning(build):
    abc, advice = list("abc"), re.escape("wires=['a', 'b', 'c']")
    with pytest.warns(UserWarning, match=advice):
        assert fidelity(PATH, build(None), abc) == pytest.approx(0.25)
    assert fidelity(PATH, build(abc), abc) == pytest.approx(1)
    collect = qnode(lambda: qml.StatePrep(PATH, abc), espovm.shadow, abc, 500)
    with pytest.warns(UserWarning, match=advice):
        collect().fidelity(build(None))
    with pytest.warns(UserWarning, match=advice):
        espovm.Monitor(collect, {"path": build(None)}).step()


def test_an_order_that_changes_nothing_gives_no_warning():
    assert fidelity(PATH, targets.graph({"a": ["c", "b"]}), list("abc")) == pytest.approx(1)


@pytest.mark.parametrize(
    "typed",
    [
        [0.3536] * 8,
        [0.35] * 8,
        torch.full((8,), 0.354),
        torch.full((8,), 0.354, requires_grad=True),
        targets.sparse({f"{k:03b}": 0.3536j for k in range(8)}),
    ],
)
def test_typed_amplitudes_are_normalised(typed):
    assert fidelity(np.full(8, 8**-0.5), typed).item() == pytest.approx(1)


@pytest.mark.parametrize("wrong", [[0.3546] * 8, [0.5] * 8, np.full(8, 1.001 / 8**0.5), [0.3] * 8])
def test_a_norm_that_rounding_does_not_explain_is_refused(wrong):
    with pytest.raises(ValueError, match="not normalised"):
        espovm.fidelity(wrong)


@pytest.mark.parametrize(
    "hold",
    [list, lambda v: v[:, None], lambda v: v.reshape(2, 2, 2), lambda v: torch.outer(v, v.conj())],
    ids=["list", "column", "tensor", "matrix"],
)
def test_a_ket_in_another_shape_has_the_gradient_of_the_flat_vector(hold, shadow):
    raw = torch.randn(8, dtype=torch.complex128, generator=torch.manual_seed(0), requires_grad=True)
    slopes = [
        torch.autograd.grad(shadow.fidelity(form(raw / raw.norm())).value, raw)[0]
        for form in (hold, torch.clone)
    ]
    assert slopes[1].abs().max() > 0.01
    assert_allclose(*slopes, atol=1e-12)


def test_a_list_of_lists_is_several_targets_unless_it_is_one_state():
    one = qnode(lambda: X(0), espovm.shadow, 1, 200)()
    assert [float(e) for e in one.fidelity([[1, 0], [0, 1]])] == [0, 1]
    assert float(one.fidelity([[0, 0], [0, 1]])) == float(one.fidelity([[0], [1]])) == 1
    assert float(one.expval([[1, 0], [0, -1]])) == -1


def test_final_measurements_are_ignored():
    circuit = changed(lambda c: c.measure_all())
    for target in (targets.from_circuit(qml.from_qiskit(circuit), 3), targets.from_qiskit(circuit)):
        assert fidelity(LOPSIDED, target) == pytest.approx(1)
    assert fidelity(LOPSIDED, stim.Circuit("R 0 1\nX 0\nM 0\nH 1\nCX 1 2\nM 1 2")) == pytest.approx(
        1
    )
    assert fidelity(LOPSIDED, StabilizerState(lopsided_in_qiskit())) == pytest.approx(1)


@pytest.mark.parametrize(
    "circuit",
    [
        lambda: qml.cond(qml.measure(0), X)(1),
        lambda: qml.measure(0, reset=True),
        lambda: qml.measure(0, postselect=1),
        stim.Circuit("H 0\nM 0\nCX rec[-1] 1"),
        stim.Circuit("H 0\nM 0\nH 0 1"),
        stim.Circuit("H 0 1\nR 0"),
        stim.Circuit("H 0 1\nX_ERROR(0.1) 0"),
        stim.Circuit("H 0 1\nHERALDED_ERASE(0.1) 0"),
    ],
)
def test_a_measurement_that_changes_the_state_is_refused(circuit):
    with pytest.raises(ValueError, match="a target is pure"):
        espovm.fidelity(targets.from_circuit(circuit, 2) if callable(circuit) else circuit)


def rustworkx_path(held):
    graph = rx.PyGraph()
    graph.add_nodes_from(held)
    graph.add_edges_from_no_data([(0, 1), (0, 2)])
    return graph


ADJACENCY = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
STAR = nx.star_graph(2)


@pytest.mark.parametrize(
    ("graph", "wires"),
    [
        (rustworkx_path([None] * 3), None),
        (rustworkx_path("abc"), None),
        (rustworkx_path("abc"), list("abc")),
        (rustworkx_path([7, 9, 8]), 3),
        (rustworkx_path([None] * 3).to_directed(), None),
        (rustworkx_path([None] * 3).edge_list(), None),
        (ADJACENCY, None),
        (torch.tensor(ADJACENCY), None),
        (scipy.sparse.csr_array(ADJACENCY), None),
        ({"q0": ["q1", "q2"]}, None),
        ({(0, 0): [(0, 1), (1, 0)]}, None),
        ({(0, 1): 0.5, (0, 2): 2.0}, None),
        (pd.DataFrame({"q0": [0, 0, 1], "q1": [1, 2, 0]}), None),
        (STAR.adj, None),
        (STAR.edges, None),
    ],
    ids=lambda value: type(value).__name__,
)
def test_graphs_as_libraries_hold_them(graph, wires):
    assert fidelity(PATH, targets.graph(graph, wires)) == pytest.approx(1)


def test_rustworkx_labels_that_disagree_with_the_indices_warn():
    with pytest.warns(UserWarning, match="not by their indices"):
        assert fidelity(PATH, targets.graph(rustworkx_path([2, 1, 0]))) == pytest.approx(0.25)


def test_an_operator_without_labels_is_refused_where_its_wires_are_in_doubt():
    matrix = np.diag([1, 1, -1, -1])
    named = qnode(lambda: X("a"), espovm.shadow, ["a", "b"], 200)()
    assert float(named.expval(matrix)) == pytest.approx(-1)
    with pytest.raises(ValueError, match="could be the wire k or the k-th"):
        qnode(lambda: X(0), espovm.shadow, [1, 0], 200)().expval(matrix)


@pytest.mark.parametrize(
    "gate",
    [
        lambda: qml.RY(np.nan, 0),
        lambda: qml.RY(torch.tensor(np.inf, requires_grad=True), 0),
        lambda: qml.QubitUnitary(np.full((2, 2), np.nan), 0),
        lambda: qml.pow(X(0), np.nan),
    ],
)
def test_a_target_whose_circuit_holds_nan_names_the_gate(gate):
    with pytest.raises(ValueError, match=r"(RY|QubitUnitary|PauliX).* on the wires \[0\] .*NaN"):
        targets.from_circuit(gate, 40)


def test_autograd_follows_a_target_at_a_clifford_angle():
    def loss(angle):
        return fidelity([1, 0], targets.from_circuit(lambda: qml.RY(angle, 0), 1), 1)

    assert qml.grad(loss)(qml.numpy.array(np.pi / 2)) == pytest.approx(-0.5)


def test_a_graph_whose_nodes_were_read_as_text():
    graph = nx.parse_edgelist(["1 0", "0 2"])
    with pytest.warns(UserWarning, match=re.escape("wires=['0', '1', '2']")):
        assert fidelity(PATH, graph) == pytest.approx(0.25)
    assert fidelity(PATH, targets.graph(graph, wires=["0", "1", "2"])) == pytest.approx(1)


def test_a_data_frame_names_the_nodes_of_its_adjacency_matrix():
    frame = nx.to_pandas_adjacency(nx.Graph([(1, 0), (0, 2)]))
    for form in (frame, frame.rename(columns=str), frame[[0, 1, 2]]):
        assert fidelity(PATH, targets.graph(form)) == pytest.approx(1)


def test_a_transpiled_circuit_whose_qubits_have_moved():
    options = {"basis_gates": ["h", "x", "cx"], "coupling_map": [[0, 1], [1, 2], [2, 1], [1, 0]]}
    kept = transpile(lopsided_in_qiskit(), initial_layout=[0, 1, 2], **options)
    assert fidelity(LOPSIDED, kept) == pytest.approx(1)
    moved = transpile(lopsided_in_qiskit(), initial_layout=[2, 0, 1], **options)
    with pytest.warns(UserWarning, match="transpiler has moved"):
        assert fidelity(LOPSIDED, moved) == pytest.approx(0.25)
