"""Each way to hold a state, an observable or wires gives one answer in every public function."""

import functools

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import rustworkx as rx
import scipy.sparse
import stim
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit, quantum_info

import pl_espovm as espovm
from pl_espovm import targets
from tests import reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 3
STATE = reference.random_state(N, 7)
DEVICE = qml.device("default.qubit", wires=N)
THREE_EXAMPLES = settings(max_examples=3, phases=[Phase.generate])
SEEDS = st.integers(0, 2**32)


def qnode(measure, shots=None):
    def circuit():
        qml.StatePrep(STATE, range(N))
        return measure()

    return espovm.with_shadows(qml.QNode(circuit, DEVICE, shots=shots), seed=1)


@functools.cache
def shadow():
    return qnode(espovm.shadow, 2000)()


def answers(thing, measure, ask):
    """Return the exact value, then what each other function makes of ``thing``."""
    sampled = qnode(lambda: measure(thing), 2000)
    alone, (listed,), named = ask(thing), ask([thing]), ask({"it": thing})
    return [
        float(qnode(lambda: measure(thing))()),
        *map(float, (sampled(), alone, alone.stderr, listed, named["it"])),
        *next(iter(espovm.plan(sampled)().predicted_errors.values())),
        espovm.shots_needed(thing, 0.05),
        espovm.shots_needed({"it": thing}, 0.05),
    ]


def assert_one_state(vector, forms):
    def of(form):
        watched = espovm.Monitor(shadow, {"it": form}).step()["it"]
        return [*answers(form, espovm.fidelity, shadow().fidelity), float(watched)]

    expected = of(vector)
    assert expected[0] == pytest.approx(abs(np.vdot(vector, STATE)) ** 2)
    for name, form in forms.items():
        assert_allclose(of(form), expected, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.slow
@THREE_EXAMPLES
@given(SEEDS)
def test_every_form_of_a_vector(seed):
    vector = reference.random_state(N, seed)
    matrix, circuit = reference.projector(vector), QuantumCircuit(N)
    circuit.initialize(vector, range(N)[::-1])
    forms = {
        "list": vector.tolist(),
        "column": vector[:, None],
        "column of lists": vector[:, None].tolist(),
        "row": vector[None],
        "tensor of qubits": vector.reshape([2] * N),
        "Fortran order": np.asfortranarray(vector.reshape([2] * N)),
        "autograd": qml.numpy.array(vector),
        "torch": torch.tensor(vector),
        "list of tensors": list(torch.tensor(vector)),
        "sparse torch": torch.tensor(vector).to_sparse(),
        "sparse column": scipy.sparse.csc_matrix(vector[:, None]),
        "sparse vector": scipy.sparse.coo_array(vector),
        "matrix": matrix,
        "matrix of lists": matrix.tolist(),
        "torch matrix": torch.tensor(matrix),
        "sparse matrix": scipy.sparse.csr_array(matrix),
        "dict": targets.sparse({f"{k:0{N}b}": value for k, value in enumerate(vector)}),
        "gate": targets.from_circuit(qml.StatePrep(vector, range(N)), N),
        "QNode": qnode_of(vector),
        "Qiskit circuit": circuit,
        "Statevector": targets.from_qiskit(quantum_info.Statevector(circuit)),
        "DensityMatrix": targets.from_qiskit(quantum_info.DensityMatrix(circuit)),
    }
    assert_one_state(vector, forms)


def qnode_of(vector):
    def circuit():
        qml.StatePrep(vector, range(N))
        return qml.state()

    return qml.QNode(circuit, DEVICE)


@pytest.mark.slow
@THREE_EXAMPLES
@given(st.sets(st.sampled_from([(0, 1), (0, 2), (1, 2)]), min_size=1, max_size=2))
def test_every_form_of_a_graph_state(edges):
    networkx, rustworkx = nx.empty_graph(N), rx.PyGraph()
    rustworkx.add_nodes_from([None] * N)
    qiskit, program = QuantumCircuit(N), stim.Circuit("H 0 1 2")
    qiskit.h(range(N))
    for edge in edges:
        networkx.add_edge(*edge)
        rustworkx.add_edge(*edge, None)
        qiskit.cz(*edge)
        program.append("CZ", edge)
    simulator = stim.TableauSimulator()
    simulator.do(program)
    strings = program.to_tableau().to_stabilizers()
    words = [qml.pauli.string_to_pauli_word(str(s)[1:].replace("_", "I")) for s in strings]
    forms = {
        "NetworkX": networkx,
        "rustworkx": rustworkx,
        "edges": targets.graph(edges, N),
        "adjacency": targets.graph(nx.to_scipy_sparse_array(networkx)),
        "Stim circuit": program,
        "tableau": program.to_tableau(),
        "simulator": simulator,
        "strings": targets.stabilizer([*strings, strings[0] * strings[1]]),
        "signs": targets.stabilizer({str(-string): -1 for string in strings}),
        "words": targets.stabilizer(words),
        "Qiskit circuit": qiskit,
        "Clifford": quantum_info.Clifford(qiskit),
        "StabilizerState": targets.from_qiskit(quantum_info.StabilizerState(qiskit)),
        "converted circuit": targets.from_circuit(qml.from_qiskit(qiskit), N),
    }
    vector = quantum_info.Statevector(qiskit).reverse_qargs().data
    assert_one_state(vector, forms)


def assert_one_observable(operator, forms):
    expected = answers(operator, espovm.expval, shadow().expval)
    matrix = qml.matrix(operator, wire_order=range(N))
    assert expected[0] == pytest.approx(np.vdot(STATE, matrix @ STATE).real)
    for name, form in forms.items():
        found = answers(form, espovm.expval, shadow().expval)
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.slow
@THREE_EXAMPLES
@given(st.sets(st.text("XYZ", min_size=N, max_size=N), min_size=2, max_size=3), SEEDS)
def test_every_form_of_a_pauli_sum(texts, seed):
    texts = sorted(texts)
    values = np.random.default_rng(seed).normal(size=len(texts))
    words = [qml.pauli.string_to_pauli_word(text) for text in texts]
    operator = qml.dot(values.tolist(), words)
    in_qiskit = quantum_info.SparsePauliOp([text[::-1] for text in texts], values)
    forms = {
        "Hamiltonian": qml.Hamiltonian(values, words),
        "torch": qml.Hamiltonian(torch.tensor(values), words),
        "autograd": qml.Hamiltonian(qml.numpy.array(values), words),
        "PauliSentence": operator.pauli_rep,
        "other labels": operator.map_wires(dict(enumerate(qml.numpy.arange(N)))),
        "SparseHamiltonian": qml.SparseHamiltonian(operator.sparse_matrix(range(N)), range(N)),
        "SciPy": operator.sparse_matrix(range(N)).tocoo(),
        "SparsePauliOp": in_qiskit,
        "SparseObservable": quantum_info.SparseObservable(in_qiskit),
    }
    assert_one_observable(operator, forms)
    forms = {
        "PauliWord": -1 * next(iter(words[0].pauli_rep)),
        "Stim": -stim.PauliString(texts[0]),
        "Pauli": quantum_info.Pauli("-" + texts[0][::-1]),
    }
    assert_one_observable(-words[0], forms)


@pytest.mark.slow
@THREE_EXAMPLES
@given(SEEDS)
def test_every_form_of_a_matrix(seed):
    matrix = reference.random_hermitian(N, seed)
    matrix -= np.eye(2**N) * matrix.trace() / 2**N
    forms = {
        "NumPy": matrix,
        "torch": torch.tensor(matrix),
        "Operator": quantum_info.Operator(matrix).reverse_qargs(),
    }
    assert_one_observable(qml.Hermitian(matrix, range(N)), forms)


@pytest.mark.slow
@THREE_EXAMPLES
@given(st.permutations(range(N)))
def test_every_form_of_wires(order):
    vector = reference.random_state(N, 1)

    def prepare():
        qml.RY(0.4, 0)
        qml.CNOT([0, 1])

    def of(wires):
        taken = qnode(lambda: espovm.shadow(wires()), 200)()
        tape = qml.tape.QuantumScript([qml.H(0)], [espovm.shadow()], shots=40)
        tapes, _ = espovm.shadow_tapes(tape, device_wires=wires(), seed=1)
        device = qml.device("default.clifford", wires=N, seed=1)
        return [
            float(qnode(lambda: espovm.fidelity(vector, wires()))()),
            float(taken.fidelity(vector)),
            repr(taken.wires),
            repr(tapes[0].measurements),
            repr(espovm.calibrate(device, wires(), shots=800, circuits=40, seed=1).readout),
            targets.from_circuit(prepare, wires()).vector().tolist(),
            targets.graph([(0, 1)], wires()).vector().tolist(),
            targets.stabilizer([qml.X(0), qml.Y(1), qml.Z(2)], wires()).vector().tolist(),
        ]

    expected = of(lambda: order)
    moved = STATE.reshape([2] * N).transpose(order).ravel()
    assert expected[0] == pytest.approx(abs(np.vdot(vector, moved)) ** 2)
    arrays = [np.array, torch.tensor, qml.numpy.array]
    for hold in [tuple, iter, qml.wires.Wires, *arrays]:
        assert of(lambda hold=hold: hold(order)) == expected, hold
    for hold in arrays:
        assert of(lambda hold=hold: list(hold(order))) == expected, hold
