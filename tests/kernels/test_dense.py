import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pl_espovm._kernels import dense
from tests import reference

SIZES = [1, 2, 4, 5, 6, 9, dense.TILE_BITS, dense.TILE_BITS + 2]
KINDS = [("complex", None), ("real", None), ("clifford", None), ("complex", 2)]


def check_overlaps(kind, n, block_size, seed):
    vector = reference.random_state(n, seed)
    settings = reference.draw(kind, n, 4 if n > 10 else 20, seed, min(block_size or n, n))
    outcomes = np.random.default_rng(seed).integers(2**n, size=len(settings))
    kernel = dense.overlaps_restricted if settings.words[:, 0].any() else dense.overlaps
    found = kernel(dense.to_planes(vector[None]), dense.SIGNS, settings.words, n, outcomes)
    amplitudes = reference.rotations(vector, settings)[np.arange(len(settings)), outcomes]
    assert_allclose(found, 2**n * np.abs(amplitudes) ** 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("kind", "block_size"), KINDS)
def test_overlaps_match_the_circuit(kind, block_size, n):
    check_overlaps(kind, n, block_size, seed=n)


@hypothesis_settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(KINDS), st.integers(1, 8), st.integers(0, 2**32))
def test_overlaps_match_the_circuit_for_any_seed(kind, n, seed):
    check_overlaps(kind[0], n, kind[1], seed)


def sample_gate_by_gate(vector, matrix, start, uniforms):
    """Apply the last Hadamards from the last wire, and redraw that wire's bit after each."""
    n = len(matrix)
    state = reference.rotated(vector, np.zeros(n), matrix)
    for wire in range(n):  # Undo them first, which leaves the phases.
        state = (reference.HADAMARD @ state.reshape(2**wire, 2, -1)).ravel()
    for j in range(n):
        state = (reference.HADAMARD @ state.reshape(-1, 2, 2**j)).ravel()
        zero, one = np.abs(state[[start & ~(1 << j), start | (1 << j)]]) ** 2
        start = start & ~(1 << j) | int(uniforms[j] >= zero / (zero + one)) << j
    return start


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("kernel", [dense.sample, dense.sample_restricted])
def test_sample_makes_the_same_choices_as_a_gate_by_gate_simulation(kernel, n):
    rng = np.random.default_rng(n)
    vectors = np.array([reference.random_state(n, seed) for seed in range(3)])
    settings = reference.draw("complex", n, 6)
    rows, starts, uniforms = np.arange(6) % 3, rng.integers(2**n, size=6), rng.random((6, n))
    indices = starts + rows * max(2**n, dense.LANES)
    found = kernel(dense.to_planes(vectors), dense.SIGNS, settings.words, n, indices, uniforms)
    cases = zip(vectors[rows], settings.matrices()[1], starts, uniforms, strict=True)
    assert found.tolist() == [sample_gate_by_gate(*case) for case in cases]


@pytest.mark.parametrize("n", [1, 5, 7])
def test_planes_are_aligned_and_padded_with_zeros(n):
    vectors = np.array([reference.random_state(n, seed) for seed in range(3)])
    padded = np.pad(vectors, ((0, 0), (0, max(0, dense.LANES - 2**n))))
    planes = dense.to_planes(vectors)
    real, imag = planes.reshape(-1, 2, dense.LANES).swapaxes(0, 1)
    assert planes.ctypes.data % 64 == 0
    assert np.array_equal((real + 1j * imag).ravel(), padded.ravel())


def test_cumulative_weights():
    vector = reference.random_state(5, 0)
    assert_allclose(dense.cumulative_weights(vector), np.cumsum(np.abs(vector) ** 2), rtol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 7, 96])
def test_draw_indices_bisects_and_never_lands_on_a_zero_weight(size):
    rng = np.random.default_rng(size)
    weights = np.pad(rng.random(size) * (np.arange(size) % 3 != 1), 2)
    uniforms = np.append(rng.random(200), [0, 1 - 2**-53])
    cumulative = np.cumsum(weights)
    found = dense.draw_indices(cumulative, uniforms)
    assert np.array_equal(found, np.searchsorted(cumulative, uniforms * cumulative[-1], "right"))
    assert weights[found].all()


def test_weight_statistics():
    vector = 2 * reference.random_state(6, 0)
    w = np.abs(vector) ** 2
    expected = w.sum(), (w**2).sum(), (w**3).sum(), w.min(), w.argmax()
    assert_allclose(dense.weight_statistics(vector), expected, rtol=1e-12)
