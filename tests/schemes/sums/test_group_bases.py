"""Groups, their circuits and their noise, against matrices."""

import numpy as np
import pytest
import stim
from hypothesis import given, settings
from hypothesis import strategies as st

from pl_espovm._circuits import LAYOUTS
from pl_espovm._circuits.fixed import diagonalising_gates
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._kernels import faults, groups, pauli
from pl_espovm._schemes.sums.group_bases import EntangledBasis, LocalBasis, Reader
from pl_espovm._schemes.sums.words import entangled_bases, local_bases, members_of
from tests import reference
from tests.schemes.sums.strings import words_of


def graph(kind, n):
    matrix = {"all": 1 - np.eye(n), "line": np.eye(n, k=1), "star": np.eye(n)[:1].repeat(n, 0)}[
        kind
    ]
    return ((matrix + matrix.T) * (1 - np.eye(n)) > 0).astype(np.uint8)


def commuting_words(n, count, seed):
    """Independent words that commute, from a random circuit."""
    rng, circuit = np.random.default_rng(seed), stim.Circuit(f"I {n - 1}")
    for _ in range(4 * n * n):
        circuit.append(["H", "S"][rng.integers(2)], [rng.integers(n)])
        circuit.append("CX", rng.permutation(n)[:2])
    tableau = circuit.to_tableau()
    return [str(tableau.z_output(k))[1:].replace("_", "I") for k in range(count)]


def basis_for(strings, kind):
    words = words_of(strings)
    rows = np.zeros((words.num_qubits, 2), np.int64)
    rows[: len(words)] = np.hstack([words.x, words.z])
    return EntangledBasis(len(rows), diagonalising_gates(rows, graph(kind, len(rows))))


def first_fit(strings, agree):
    found = []
    for string in strings:
        home = next((g for g in found if all(agree(string, other) for other in g)), None)
        (home if home else found).append(string if home else [string])
    return found


def clashes(left, right):
    return sum("I" != a != b != "I" for a, b in zip(left, right, strict=True))


SUMS = st.integers(2, 5).flatmap(
    lambda n: st.lists(
        st.text("IXYZ", min_size=n, max_size=n).filter(lambda word: word.strip("I")),
        min_size=1,
        max_size=25,
        unique=True,
    )
)


@settings(max_examples=60)
@given(SUMS, st.booleans())
def test_groups_read_every_word_and_are_no_more_than_first_fit_needs(strings, local):
    words = words_of(strings)
    line = graph("line", words.num_qubits).tobytes()
    bases = local_bases(words, 99) if local else entangled_bases(words, 99, line)
    expected = first_fit(strings, lambda a, b: not (clashes(a, b) if local else clashes(a, b) % 2))
    members = members_of(bases, words)
    assert len(bases) <= len(expected)
    assert len(set(members.words)) == len(strings)
    for span in members.spans:
        read = {strings[k] for k in members.words[span]}
        counts = [clashes(one, other) for one in read for other in read]
        assert not any(count if local else count % 2 for count in counts)
    fewer = len(bases) - 1
    assert (local_bases(words, fewer) if local else entangled_bases(words, fewer, line)) is None


def test_a_lattice_takes_three_bases_whatever_its_couplings():
    strings = [("I" * k + 2 * letter).ljust(12, "I") for k in range(11) for letter in "XYZ"]
    shuffled = list(np.random.default_rng(0).permutation(strings))
    assert len(first_fit(shuffled, lambda a, b: not clashes(a, b))) > 3
    assert {b.letters for b in local_bases(words_of(shuffled), 99)} == {12 * k for k in "XYZ"}


def test_qubit_wise_groups_span_several_machine_words():
    strings = ["X" + "I" * 69, "I" * 69 + "Y", "Z" + "I" * 68 + "Y", "I" * 69 + "X"]
    bases = local_bases(words_of(strings), 9)
    assert len(bases) == 2
    assert all(any(not clashes(word, basis.letters) for basis in bases) for word in strings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["all", "line", "star"])
@pytest.mark.parametrize(("n", "count"), [(2, 2), (5, 3), (7, 7), (12, 12), (64, 64)])
def test_a_circuit_reads_its_words_and_keeps_to_the_couplings(kind, n, count):
    strings = commuting_words(n, count, n)
    basis, words = basis_for(strings, kind), words_of(strings)
    _, first, second = basis.gates[basis.gates[:, 0] == faults.CNOT].T
    assert graph(kind, n)[first, second].all()
    assert len(first) < (n * (n - 1) if kind == "line" else n * (n + 3) / 2)
    assert len(pauli.measured(words.x, words.z, basis.words, n)[1]) == count


def test_bell_pairs_take_one_gate_each():
    strings = ["XXIIII", "ZZIIII", "IIYYII", "IIXZII", "IIIIXI", "IIIIIY"]
    for kind in ("all", "line"):
        assert (basis_for(strings, kind).gates[:, 0] == faults.CNOT).sum() == 2


def bases_on_three_wires():
    entangled = [basis_for(commuting_words(3, 3, seed), "line") for seed in range(6)]
    return [LocalBasis(3, "XYZ"), LocalBasis(3, "ZZY"), *entangled]


def noisy_outcomes(basis, rho, rates):
    """The chance of each outcome, from density matrices and the gates that would be sent."""
    network = basis.network(LAYOUTS["line"]((0, 1, 2)))
    (powers,) = network.powers(basis.draw(None, np.arange(2)))
    for gate in network.gates(powers):
        circuit = stim.Circuit("I 2")
        circuit.append({"sdg": "S_DAG"}.get(gate.name, gate.name), gate.qubits)
        unitary = circuit.to_tableau().to_unitary_matrix(endian="big").astype(complex)
        unitary /= np.linalg.norm(unitary[0])
        rho = unitary @ rho @ unitary.conj().T
        if len(gate.qubits) == 2:
            idle = 3 - sum(gate.qubits)
            errors = [reference.pauli_matrix(w) for w in reference.all_words(3) if w[idle] == "I"]
            rate = rates.pairs[gate.qubits]
            rho = (1 - rate) * rho + rate * np.mean([e @ rho @ e for e in errors], axis=0)
    flips = [[[1 - up, down], [up, 1 - down]] for up, down in rates.readout]
    chances = reference.kron(np.array(flips)) @ np.diag(rho).real
    outcomes = network.decode(powers, reference.all_bits(3).astype(np.uint8))
    return np.bincount(outcomes[:, 0], chances.real, 8)


@pytest.mark.parametrize("basis", bases_on_three_wires())
def test_mitigated_words_have_their_exact_means(basis):
    rho, rates = reference.random_mixed(3, 1), reference.random_rates(3, 2)
    strings = ["".join(word) for word in reference.all_words(3)][1:]
    members = members_of((basis,), words_of(strings))
    reader = Reader(basis, members.masks, basis.channel(LAYOUTS["line"]((0, 1, 2)), rates))
    values = reader.values(np.arange(8)[:, None]) * members.signs
    exact = [np.trace(rho @ reference.pauli_matrix(strings[k])).real for k in members.words]
    assert len(exact) == 7
    assert noisy_outcomes(basis, rho, rates) @ values == pytest.approx(exact, abs=1e-10)
    assert reader.squares == pytest.approx(np.square(values).mean(axis=0))


@pytest.mark.parametrize("basis", bases_on_three_wires())
def test_simulated_noise_is_that_of_the_circuit(basis):
    rho, rates = reference.random_mixed(3, 3), reference.random_rates(3, 4)
    rng, drawn = np.random.default_rng(5), basis.draw(None, np.array([0, 200_000]))
    (clean,) = reference.probabilities(drawn, rho)
    snapshots = Snapshots(drawn, rng.choice(8, (200_000, 1), p=clean / clean.sum()))
    basis.corrupt(snapshots, basis.channel(LAYOUTS["line"]((0, 1, 2)), rates), rng)
    counts = np.bincount(snapshots.outcomes[:, 0], minlength=8)
    expected = 200_000 * noisy_outcomes(basis, rho, rates)
    assert (np.abs(counts - expected) < 5 * np.sqrt(expected)).all()


def test_readings_are_products_over_the_mask_on_any_number_of_wires():
    rng = np.random.default_rng(0)
    masks, outcomes = rng.integers(2, size=(2, 5, 70))
    signs, gains = rng.normal(size=(70, 2)), rng.normal(size=5)
    for given_, table in [(signs[::-1].copy(), signs), (signs[:0], np.tile([1, -1], (70, 1)))]:
        read = table[np.arange(70), outcomes]
        expected = gains * np.where(masks, read[:, None], 1).prod(axis=2)
        assert groups.readings(pack(masks), pack(outcomes), given_, gains) == pytest.approx(
            expected
        )


def test_sums_and_means_in_chunks_are_those_of_the_whole_table():
    rng = np.random.default_rng(1)
    masks, outcomes = rng.integers(1 << 12, size=(600, 1)), rng.integers(1 << 12, size=(5000, 1))
    reader = Reader(LocalBasis(12, "X" * 12), masks, None)
    table = (-1.0) ** (unpack(outcomes, 12).astype(int) @ unpack(masks, 12).T)
    weights, coefficients = rng.random(5000), rng.normal(size=600)
    assert reader.sums(outcomes, coefficients) == pytest.approx(table @ coefficients)
    assert reader.means(outcomes, weights) == pytest.approx(weights @ table)
