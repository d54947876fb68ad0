import numpy as np
import pytest
import stim
from numpy.testing import assert_allclose

from pl_espovm._core.packing import all_ones, random_strings, unpack
from pl_espovm._kernels import stabilizer
from pl_espovm._states.stabilizer_state import noiseless_generators
from tests import reference

KINDS = [("complex", None), ("real", None), ("clifford", None), ("complex", 2)]


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 8, 9, 63, 64, 65, 130])
@pytest.mark.parametrize(("kind", "block_size"), KINDS)
def test_constraints_give_the_outcomes_and_probabilities_of_stim(kind, block_size, n):
    preparation, rng = reference.random_clifford(n, n), np.random.default_rng(n)
    settings = reference.draw(kind, n, 4 if n > 9 else 20, n, block_size, shots_each=4)
    starts, found = noiseless_generators(preparation, n).constraints(settings)
    circuits = [
        preparation + reference.stim_setting(*pair)
        for pair in zip(*settings.matrices(), strict=True)
    ]
    uniform = random_strings(rng, settings.num_shots, all_ones(n))
    imposed = uniform.copy()
    stabilizer.impose(starts, found, settings.offsets, np.zeros_like(imposed), imposed)
    for outcomes in (uniform, imposed):
        shots = zip(settings.owners, unpack(outcomes, n), strict=True)
        expected = [2.0**n * reference.stim_probability(circuits[k], bits) for k, bits in shots]
        assert_allclose(stabilizer.overlaps(starts, found, settings.offsets, outcomes), expected)
    assert min(expected) >= 1


@pytest.mark.parametrize("n", [5, 70])
def test_flipped_generators_are_a_pauli_error_on_the_state(n):
    # The state that a setting's own inverse prepares has n constraints, and one outcome.
    settings = reference.draw("clifford", n, 1, shots_each=5)
    circuit = reference.stim_setting(*(part[0] for part in settings.matrices()))
    starts, found = noiseless_generators(circuit.inverse(), n).constraints(settings)
    rng = np.random.default_rng(0)
    flips, outcomes = (random_strings(rng, 5, all_ones(n)) for _ in range(2))
    stabilizer.impose(starts, found, settings.offsets, flips, outcomes)
    # Generator g is the image of Z on wire g, and its flip is at position g.
    assert np.array_equal(unpack(outcomes, n), unpack(flips, n)[:, ::-1])


def test_span_lists_every_non_empty_sum_once():
    rows = np.random.default_rng(0).integers(1 << 62, size=(4, 3))
    offsets, sums = stabilizer.span(np.array([0, 3, 3, 4]), rows)
    assert offsets.tolist() == [0, 7, 7, 8]
    subsets = reference.all_bits(3)[1:].astype(bool)
    expected = [np.bitwise_xor.reduce(rows[:3][subset]).tolist() for subset in subsets]
    assert sorted(sums[:7].tolist()) == sorted(expected)
    assert np.array_equal(sums[7], rows[3])


@pytest.mark.parametrize("n", [1, 4, 64, 70])
def test_row_reduction_keeps_the_group_with_its_signs(n):
    circuit = reference.random_clifford(n, 1)
    generators = noiseless_generators(circuit, n)
    found = stim.Tableau.from_stabilizers(generators.reduced.strings())
    expected = circuit.to_tableau().to_stabilizers(canonicalize=True)
    assert found.to_stabilizers(canonicalize=True) == expected
    bits = np.hstack([unpack(generators.reduced.x, n), unpack(generators.reduced.z, n)])
    pivots = bits.argmax(axis=1)
    assert (np.diff(pivots) > 0).all()
    assert np.array_equal(bits[:, pivots], np.eye(n))
