import pickle

import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose

from pl_espovm import targets
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._states.stabilizer_group import Generators
from pl_espovm._states.stabilizer_state import StabilizerState, noiseless_generators
from tests import reference

NOISE = stim.Circuit("X_ERROR(0.2) 0\nDEPOLARIZE1(0.3) 1\nE(0.1) Y2 Z3")


def density_matrix(circuit):
    return reference.stabilizer_projector(circuit.to_tableau().to_stabilizers())


def noisy_case():
    """A circuit on four qubits with ``NOISE`` in its middle, and its density matrix."""
    first, second = reference.random_clifford(4, 0), reference.random_clifford(4, 1)
    rho = density_matrix(first)
    for channel in ({"XIII": 0.2}, {"IXII": 0.1, "IYII": 0.1, "IZII": 0.1}, {"IIYZ": 0.1}):
        flips = [(p, reference.pauli_matrix(word)) for word, p in channel.items()]
        rho = rho + sum(p * (flip @ rho @ flip - rho) for p, flip in flips)
    unitary = second.to_tableau().to_unitary_matrix(endian="big").astype(complex)
    return first + NOISE + second, unitary @ rho @ unitary.conj().T


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", ["complex", "real", "clifford", "blocks", "computational"])
def test_samples_of_the_first_wires_have_the_distribution_of_the_circuits(kind, noisy, n):
    circuit = reference.random_clifford(4, 2)
    circuit, rho = noisy_case() if noisy else (circuit, density_matrix(circuit))
    if kind == "computational":
        settings = Settings.computational(n, 2000)
    else:
        kind, block_size = ("complex", 1) if kind == "blocks" else (kind, n)
        settings = reference.draw(kind, n, 30, n, block_size, shots_each=2000)
    counts = reference.histogram(settings, StabilizerState(circuit, n).sample(settings, 0))
    expected = reference.probabilities(settings, reference.reduced_state(rho, n))
    reference.assert_distribution(counts, 2000 * expected)


def test_noise_reaches_every_generator_of_a_wide_state():
    n, rates = 70, np.linspace(0, 1, 70)
    lines = [f"X_ERROR({rate}) {wire}" for wire, rate in enumerate(rates)]
    state = StabilizerState(stim.Circuit("\n".join(["X 5", *lines])), n)
    ones = unpack(state.sample(Settings.computational(n, 4000), 0), n).mean(axis=0)
    rates[5] = 1 - rates[5]
    assert (np.abs(ones - rates) <= 5 * np.sqrt(rates * (1 - rates) / 4000)).all()


def test_qubits_that_the_circuit_leaves_out_are_zero():
    state = StabilizerState(stim.Circuit("X 0"), 3)
    assert state.sample(Settings.computational(3, 5), 0).tolist() == [[0b100]] * 5
    assert state.fidelity(targets.stabilizer(["-ZII", "IXI", "IIZ"])) == 0.5
    assert state.pauli_expectations(*reference.pack_words(["ZIZ", "IXI"])).tolist() == [-1, 0]


def test_a_seed_fixes_the_samples_in_any_process():
    state, settings = StabilizerState(noisy_case()[0], 4), reference.draw("complex", 4, 50)
    outcomes = state.sample(settings, 0)
    assert np.array_equal(pickle.loads(pickle.dumps(state)).sample(settings, 0), outcomes)
    assert not np.array_equal(state.sample(settings, 1), outcomes)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_exact_values_on_the_first_wires(n, seed):
    circuit, vector = reference.random_clifford(4, seed), reference.random_state(n, seed)
    state, rho = StabilizerState(circuit, n), reference.reduced_state(density_matrix(circuit), n)
    assert_allclose(state.apply(vector), rho @ vector, atol=1e-12)
    tableaus = [reference.random_clifford(n, k).to_tableau() for k in range(8)]
    for target in [DenseTarget(vector.copy()), *map(targets.stabilizer, tableaus)]:
        expected = np.vdot(target.vector(), rho @ target.vector()).real
        assert state.fidelity(target) == pytest.approx(expected, abs=1e-12)
    words = reference.all_words(n)
    expected = [np.trace(rho @ reference.pauli_matrix(word)).real for word in words]
    assert_allclose(state.pauli_expectations(*reference.pack_words(words)), expected, atol=1e-12)


def test_a_noisy_state_has_no_exact_value():
    with pytest.raises(ValueError, match="no exact value for a noisy circuit"):
        StabilizerState(noisy_case()[0], 4).fidelity(targets.ghz(4))


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_vector_of_generators_is_their_common_eigenvector(n):
    for seed in range(20):
        circuit = reference.random_clifford(n, seed)
        found = reference.projector(noiseless_generators(circuit, n).vector())
        assert_allclose(found, density_matrix(circuit), atol=1e-12)


def test_generators_of_a_wide_state_survive_strings_and_restriction():
    circuit = reference.random_clifford(70, 0)
    strings, simulator = circuit.to_tableau().to_stabilizers(), stim.TableauSimulator()
    generators = Generators.from_strings(70, strings)
    assert generators.strings() == strings
    simulator.do(circuit)
    for count in (60, 66):
        kept = generators.first_wires(count).strings()
        assert len(kept) >= 2 * count - 70
        assert {simulator.peek_observable_expectation(string) for string in kept} == {1}
    with pytest.raises(ValueError, match="has 70 qubits, and the limit is 28"):
        generators.vector()
