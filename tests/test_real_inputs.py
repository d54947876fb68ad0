"""Circuits from QASMBench, molecules from Symmer, and large stabilizer states."""

import json

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import scipy.sparse.linalg

import pl_espovm as espovm
from tests.qnodes import DATA, assert_close, ghz, load_state, make, needs_data


def qasm(name):
    return qml.from_qasm((DATA / "circuits" / f"{name}.qasm").read_text(), measurements=[])


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    "name", ["wstate_n3", "cat_state_n4", "vqe_n4", "qaoa_n6", "ising_n10", "cat_state_n22"]
)
def test_a_benchmark_circuit_against_its_own_state_and_a_perturbed_one(name):
    prepare, n = qasm(name), int(name.rpartition("n")[2])
    device = qml.device("lightning.qubit", wires=n)
    own = qml.QNode(lambda: (prepare(), qml.state())[1], device)()
    other = qml.QNode(lambda: (prepare(), qml.RX(0.9, 1), qml.state())[2], device)()
    shadow = make(prepare, espovm.shadow, device, shots=4000 if n < 20 else 1000)()
    assert_close(shadow.fidelity(own), 1, sigmas=4)
    assert_close(shadow.fidelity(other), abs(np.vdot(own, other)) ** 2, sigmas=4)


@needs_data
def test_the_forty_qubit_benchmark_circuit():
    targets = [espovm.targets.ghz(40), espovm.targets.from_circuit(qasm("ghz_n40"), 40)]
    for estimate in make(qasm("ghz_n40"), espovm.shadow, "default.clifford", 40)().fidelity(
        targets
    ):
        assert_close(estimate, 1, most=0.02)


def molecule(name):
    terms = json.loads((DATA / "molecules" / f"{name}_SINGLET_JW.json").read_text())["hamiltonian"]
    words = [qml.pauli.string_to_pauli_word(word) for word in terms]
    return qml.Hamiltonian([value for value, _ in terms.values()], words), len(next(iter(terms)))


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("name", "exact", "uniform_variance", "share"),
    [("H2_6-31G", -1.151689497, 75, 0.8), ("LiH_STO-3G", -7.882762231, 479, 0.1)],
)
def test_energy_and_fidelity_of_a_molecule_from_one_qnode(name, exact, uniform_variance, share):
    """``uniform_variance`` is the exact variance per shot of uniform Pauli shadows."""
    hamiltonian, n = molecule(name)
    matrix = hamiltonian.sparse_matrix(range(n)).real
    ground = scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=np.ones(2**n))[1][:, 0]

    def measure():
        return espovm.expval(hamiltonian), espovm.fidelity(ground)

    circuit = make(load_state(ground), measure, wires=n, shots=20_000)
    circuit()
    energy, fidelity = circuit.estimates
    assert_close(energy, exact, sigmas=4, most=np.sqrt(share * uniform_variance / 20_000))
    assert_close(fidelity, 1, sigmas=4, most=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "exact"), [(qml.PhaseFlip, (1 + 0.98**50) / 2), (qml.BitFlip, 0.99**50 + 0.01**50)]
)
def test_a_noisy_fifty_qubit_ghz_state(channel, exact):
    def prepare():
        ghz(50)
        for wire in range(50):
            channel(0.01, wire)

    shadow = make(prepare, espovm.shadow, "default.clifford", 50, 20_000)()
    assert_close(shadow.fidelity(espovm.targets.ghz(50)), exact, most=0.01)


def test_a_noisy_seven_by_seven_graph_state():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7))

    def prepare():
        [qml.Hadamard(node) for node in grid]
        [qml.CZ(edge) for edge in grid.edges]
        [qml.PhaseFlip(0.01, node) for node in grid]

    shadow = make(prepare, espovm.shadow, "default.clifford", 49, 20_000)()
    assert_close(shadow.fidelity(espovm.targets.graph(grid)), 0.99**49, most=0.015)


@pytest.mark.slow
def test_five_hundred_qubits():
    target = espovm.targets.ghz(500)
    circuit = make(lambda: ghz(500), lambda: espovm.fidelity(target), "default.clifford", 500, 2000)
    circuit()
    assert_close(circuit.estimates, 1, most=0.02)
