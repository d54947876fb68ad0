import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from pl_espovm._kernels import walsh
from tests import reference

KINDS = ["complex", "real", "clifford"]


@pytest.mark.parametrize("n", [0, 1, 3, 4, 7])
def test_transform_is_the_hadamard_matrix(n):
    table = np.random.default_rng(n).normal(size=(3, 2**n))
    assert_allclose(walsh.transform(table.copy()), table @ hadamard(2**n), atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("block_size", [None, 2])
def test_rotate_and_rotate_back_are_the_circuit_and_its_adjoint(kind, n, block_size):
    settings = reference.draw(kind, n, 20, block_size=min(block_size or n, n))
    circuits, vector = reference.unitaries(settings), reference.random_state(n, 0)
    assert_allclose(walsh.rotate(vector, settings.words, n), circuits @ vector, atol=1e-12)
    assert_allclose(reference.rotations(vector, settings), circuits @ vector, atol=1e-12)
    vectors = np.array([reference.random_state(n, seed) for seed in range(len(settings))])
    expected = np.einsum("kpx,kp->x", circuits.conj(), vectors)
    assert_allclose(walsh.rotate_back(vectors, settings.words, n), expected, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_measured_paulis_are_the_z_words_pulled_back(kind, n):
    settings, bits = reference.draw(kind, n, 12), reference.all_bits(n)
    indices, signs = walsh.measured_paulis(settings.words, n)
    for k, circuit in enumerate(reference.unitaries(settings)):
        for a, parities in enumerate(hadamard(2**n)):
            x, z = bits[indices[k, a] >> n], bits[indices[k, a] % 2**n]
            word = signs[k, a] * reference.pauli_matrix(["IXZY"[code] for code in x + 2 * z])
            assert_allclose(word, circuit.conj().T * parities @ circuit, atol=1e-12)


def test_draw_outcomes_inverts_each_row_of_probabilities():
    rng = np.random.default_rng(0)
    table = rng.random((3, 8)) * [0, 1, 1, 0, 1, 1, 1, 0]
    offsets, uniforms = np.array([0, 1, 50, 102]), np.append(rng.random(100), [0, 1 - 2**-53])
    cumulative = np.repeat(table.cumsum(axis=1), np.diff(offsets), axis=0)
    expected = (cumulative <= uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)
    assert np.array_equal(walsh.draw_outcomes(table, offsets, uniforms), expected)
