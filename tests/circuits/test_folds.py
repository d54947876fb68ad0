"""The circuits of stars, and of any setting on a coupling graph."""

import networkx as nx
import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pl_espovm._circuits import layout_on
from pl_espovm._circuits.frame_gates import frame_gates
from pl_espovm._core.frames import CLIFFORDS, in_frame
from pl_espovm._core.packing import unpack
from pl_espovm._schemes.star import Stars
from tests import reference


def stars(n, count, seed=0):
    frame = np.tile(np.eye(2, dtype=complex), (n, 1, 1))
    return Stars(n, frame, False).draw(np.random.default_rng(seed), np.arange(count + 1))


def chip(n, seed):
    """A connected graph with a few loops, on shuffled wires."""
    graph = nx.random_labeled_tree(n, seed=seed)
    graph.add_edges_from(nx.gnm_random_graph(n, n // 4, seed=seed).edges)
    return tuple(graph.edges)


def assert_reads_its_basis(network, settings, allowed):
    n, rng = settings.num_qubits, np.random.default_rng(0)
    for powers, h, matrix in zip(network.powers(settings), *settings.matrices(), strict=True):
        bits, gates = rng.integers(2, size=n), network.gates(powers)
        pairs = {frozenset(gate.qubits) for gate in gates if len(gate.qubits) == 2}
        assert allowed is None or pairs <= set(map(frozenset, allowed))
        circuit = stim.Circuit(f"X {' '.join(map(str, np.flatnonzero(bits)))}")
        circuit += reference.stim_setting(h, matrix).inverse()
        for name, qubits, _ in [*gates, ("M", range(n), ())]:
            circuit.append({"sdg": "S_DAG"}.get(name, name.upper()), qubits)
        measured = circuit.compile_sampler(seed=0).sample(4)
        assert (unpack(network.decode(powers, measured), n) == bits).all()


@given(st.sampled_from([2, 3, 4, 5, 9, 64, 70]), st.integers(0, 1000), st.integers(0, 2))
def test_a_fold_reads_the_basis_of_its_star_on_the_couplings_alone(n, seed, kind):
    layout = layout_on(tuple(range(n)), ["all-to-all", "line", chip(n, seed)][kind])
    assert_reads_its_basis(layout.fold(), stars(n, 6 if n < 10 else 1, seed), layout.couplings)


@pytest.mark.parametrize(("name", "most"), [("all-to-all", 0.5), ("line", 1.5), ("gadget", 1.5)])
def test_a_star_has_a_linear_number_of_gates(name, most):
    network = layout_on(tuple(range(100)), name).fold()
    counts = [
        sum(g.name == "cx" for g in network.gates(row)) for row in network.rows(stars(100, 50))
    ]
    assert 80 * most < np.mean(counts) < 100 * most


def test_the_twirl_of_a_star_is_a_uniform_pauli():
    network, settings = layout_on((0, 1), "line").fold(), stars(2, 20_000)
    powers = network.powers(settings)
    stars_and_paulis = np.hstack([settings.words[:, [0, 1, 3]], powers[:, :4]])
    _, counts = np.unique(stars_and_paulis, axis=0, return_counts=True)
    reference.assert_distribution(counts, np.full(6 * 16, 20_000 / 96))


@pytest.mark.parametrize("block_size", [4, 12])
@pytest.mark.parametrize("kind", ["complex", "clifford"])
def test_other_settings_follow_a_path_in_the_graph(kind, block_size):
    edges = tuple(nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 2)).edges)
    network = layout_on(tuple(range(12)), edges).phases(block_size)
    assert_reads_its_basis(network, reference.draw(kind, 12, 5, 0, block_size), edges)


def test_a_graph_without_a_path_or_a_tree_says_so():
    with pytest.raises(ValueError, match=r"no path through the wires \[0, 1, 2, 3\].*tailored"):
        layout_on((0, 1, 2, 3), ((0, 1), (0, 2), (0, 3))).check_blocks(4)
    with pytest.raises(ValueError, match="does not connect"):
        layout_on((0, 2), ((0, 1), (1, 2))).fold()
    with pytest.raises(ValueError, match=r"\['a'\] are measured, but are not in the layout"):
        layout_on(("a", 0), ((0, 1),))


def test_the_gates_of_a_frame_apply_it():
    rng, vector = np.random.default_rng(0), reference.random_state(3, 0)
    random = np.linalg.qr(rng.normal(size=(6, 2, 4)).view(complex))[0]
    assert len(CLIFFORDS) == 24
    for frame in np.array([*CLIFFORDS.values(), *random]).reshape(-1, 3, 2, 2):
        state = vector.reshape(2, 2, 2)
        for name, qubits, angles in frame_gates(frame):
            matrix = reference.GATES.get(name)
            if angles:
                pauli = reference.PAULIS[name[1].upper()]
                matrix = np.cos(angles[0] / 2) * np.eye(2) - 1j * np.sin(angles[0] / 2) * pauli
            state = reference.apply_matrix(state, matrix, qubits)
        assert_allclose(in_frame(vector, frame), reference.kron(frame) @ vector, atol=1e-12)
        assert abs(np.vdot(state, in_frame(vector, frame))) == pytest.approx(1, abs=1e-12)


def test_a_frame_reaches_past_the_cached_tile():
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(15, 2, 4)).view(complex))[0]
    state = (vector := reference.random_state(15, 0)).reshape([2] * 15)
    for wire, unitary in enumerate(frame):
        state = reference.apply_matrix(state, unitary, [wire])
    assert_allclose(in_frame(vector, frame), state.ravel(), atol=1e-12)
