"""Paths and trees of good qubits, on IBM's and Braket's chips."""

import networkx as nx
import pennylane as qml
import pytest
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

import pl_espovm as espovm
from tests.backends.braket_chips import BROKEN_PAIR, POOR_QUBIT, Qpu, gates_of
from tests.qnodes import assert_close, make, needs_data


def layers(edges):
    """The layers of CNOTs that a tree's edges take in their order, each from a wire reached."""
    level = {0: 0}
    for parent, child in edges:
        assert child not in level
        level[parent] = level[child] = level[parent] + 1
    return max(level.values())


def test_a_path_on_a_braket_chip_is_the_best_of_all(tmp_path):
    qpu = Qpu(tmp_path, "rigetti")
    graph = nx.Graph(map(tuple, qpu.pairs))

    def errors(path):
        gates = sum(qpu.error(*pair) for pair in nx.utils.pairwise(path))
        return gates + sum(qpu.flips(qubit)[0] for qubit in path)

    paths = [p for a in graph for p in nx.all_simple_paths(graph, a, set(graph)) if len(p) == 5]
    assert errors(espovm.best_qubits(qpu, 5)) == pytest.approx(min(map(errors, paths)))


def test_a_tree_avoids_faults_and_serves_as_a_layout(tmp_path):
    qpu = Qpu(tmp_path, "iqm", noise=())
    qubits, edges = espovm.best_qubits(qpu, 7, shape="tree")
    assert POOR_QUBIT not in qubits
    assert set(BROKEN_PAIR) not in [{qubits[a], qubits[b]} for a, b in edges]

    def prepare():
        qml.Hadamard(0)
        for edge in edges:
            qml.CNOT(edge)

    options = {"ensemble": "tailored", "layout": edges, "qubits": qubits, "shots_per_setting": 100}
    target = espovm.targets.ghz(7)
    circuit = make(prepare, lambda: espovm.fidelity(target), qpu.device(7), shots=1000, **options)
    circuit()
    assert_close(circuit.estimates, 1)
    assert {sum(name == "cz" for name, _, _ in gates_of(c)) for c in qpu.circuits} == {6}


def test_a_tree_on_an_ibm_chip_is_far_shallower_than_a_path():
    backend = FakeTorino()
    qubits, edges = espovm.best_qubits(backend, 60, shape="tree")
    assert (len(set(qubits)), len(edges)) == (60, 59)
    assert all(backend.target["cz"][qubits[a], qubits[b]].error < 0.5 for a, b in edges)
    assert layers(edges) <= 15  # A path takes 30 from its middle.


def test_a_tree_doubles_in_each_layer_where_all_qubits_couple(tmp_path):
    for chip in (AerSimulator(), Qpu(tmp_path, "ionq")):
        assert layers(espovm.best_qubits(chip, 8, shape="tree").edges) == 3
        assert len(espovm.best_qubits(chip, 1, shape="tree").qubits) == 1


@needs_data
@pytest.mark.parametrize(("name", "n"), [("garnet", 20), ("cepheus", 60)])
def test_a_tree_on_a_real_chip_holds_only_gates_that_work(tmp_path, name, n):
    qpu = Qpu(tmp_path, name)
    qubits, edges = espovm.best_qubits(qpu, n, shape="tree")
    assert all(qpu.error(qubits[a], qubits[b]) < 0.5 for a, b in edges)
    assert len(set(qubits)) == n >= 2.5 * layers(edges)


def test_a_shape_or_a_size_that_cannot_be_had_is_refused():
    with pytest.raises(ValueError, match="shape is 'ring'"):
        espovm.best_qubits(FakeManilaV2(), 3, shape="ring")
    with pytest.raises(ValueError, match="at most 5 working qubits"):
        espovm.best_qubits(FakeManilaV2(), 6, shape="tree")
