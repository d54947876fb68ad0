import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits import network as network_module
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Settings
from tests import reference
from tests.schemes.ensembles import network_of

KINDS = [("complex", None), ("real", None), ("clifford", None), ("complex", 2), ("clifford", 3)]
STIM_NAMES = {"sdg": "S_DAG"}


def distribution(layout, powers, vector):
    ancillas = np.eye(1, 2 ** (layout.width - layout.num_qubits))[0]
    state = np.kron(vector, ancillas).reshape([2] * layout.width)
    for name, qubits, _ in layout.gates(powers):
        state = reference.apply_matrix(state, reference.GATES[name], qubits)
    return reference.decoded(layout, powers, np.abs(state.ravel()) ** 2)


def two_qubit_gates(name, n, block_size=None):
    """Those of the setting with every edge, which holds the gates of all others."""
    layout = network_of(name, n, block_size or n)
    full = Settings.from_matrices(np.zeros((1, n), np.uint8), np.ones((1, n, n), np.uint8))
    return [gate for gate in layout.gates(layout.powers(full)[0]) if len(gate.qubits) == 2]


def depth(gates):
    levels = {}
    for _, (a, b), _ in gates:
        levels[a] = levels[b] = 1 + max(levels.get(a, 0), levels.get(b, 0))
    return max(levels.values(), default=0)


@pytest.mark.parametrize(
    ("name", "n"),
    [(name, n) for name in LAYOUTS for n in range(1, 6 if name == "gadget" else 9)],
)
def test_every_layout_has_the_distribution_of_the_setting(name, n):
    vector = reference.random_state(n, n)
    for kind, block_size in KINDS:
        size = min(block_size or n, n)
        layout = network_of(name, n, size)
        settings = reference.draw(kind, n, 2 if layout.width > 10 else 8, n, size)
        found = [distribution(layout, powers, vector) for powers in layout.powers(settings)]
        assert_allclose(found, np.abs(reference.rotations(vector, settings)) ** 2, atol=1e-12)


@pytest.mark.parametrize(("name", "n"), [("all-to-all", 70), ("line", 70), ("gadget", 12)])
@pytest.mark.parametrize(("kind", "block_size"), KINDS)
def test_a_wide_circuit_reads_its_own_basis_state(name, n, kind, block_size):
    layout = network_of(name, n, block_size or n)
    settings = reference.draw(kind, n, 1, 0, block_size)
    bits, powers = np.random.default_rng(0).integers(2, size=n), layout.powers(settings)[0]
    circuit = stim.Circuit(f"X {' '.join(map(str, np.flatnonzero(bits)))}")
    circuit += reference.stim_setting(*(part[0] for part in settings.matrices())).inverse()
    lines = [
        f"{STIM_NAMES.get(gate, gate)} {' '.join(map(str, qubits))}"
        for gate, qubits, *_ in [*layout.gates(powers), ("M", range(layout.width))]
    ]
    measured = (circuit + stim.Circuit("\n".join(lines))).compile_sampler(seed=0).sample(10)
    assert (unpack(layout.decode(powers, measured), n) == bits).all()


@pytest.mark.parametrize("n", [*range(1, 13), 33, 64, 99, 100])
def test_all_to_all_has_cz_depth_at_most_n(n):
    gates = two_qubit_gates("all-to-all", n)
    assert (
        len({gate.qubits for gate in gates if gate.name == "cz"}) == len(gates) == n * (n - 1) / 2
    )
    assert depth(gates) <= n
    assert depth(two_qubit_gates("all-to-all", n, 5)) <= 5


@pytest.mark.slow
def test_the_line_is_shallow_and_joins_only_neighbours_up_to_100_wires():
    for n in range(1, 101):
        gates = two_qubit_gates("line", n)
        assert all(name == "cx" and abs(a - b) == 1 for name, (a, b), _ in gates)
        assert len(gates) == (n - 1) ** 2
        assert depth(gates) <= 2 * n - 2


@pytest.mark.parametrize("n", [3, 4, 7])
def test_the_gadget_keeps_long_range_gates_off_the_measured_wires(n):
    assert network_of("gadget", n, n).width == n + n * (n - 3)
    direct = [qubits for _, qubits, _ in two_qubit_gates("gadget", n) if max(qubits) < n]
    assert sorted(direct) == sorted([(0, n - 1), *((k, k + 1) for k in range(n - 1))])


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_computational_basis_needs_no_gate(name):
    layout = network_of(name, 5, 5)
    assert layout.gates(layout.powers(Settings.computational(5, 1))[0]) == []


def test_runs_cover_all_settings(monkeypatch):
    layout, settings = network_of("line", 4, 4), reference.draw("clifford", 4, 10)
    monkeypatch.setattr(network_module, "_SLOTS_AT_ONCE", 3 * len(layout.slots))
    runs = [powers for _, powers in layout.runs(settings)]
    assert len(runs) == 4
    assert np.array_equal(np.vstack(runs), layout.powers(settings))
