import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import walsh
from pl_espovm._kernels.dense import TILE_BITS
from pl_espovm._quantities.dense_target import DenseTarget
from pl_espovm._states import dense_state
from pl_espovm._states.dense_state import DenseState
from tests import reference

KINDS = [("complex", None), ("real", None), ("clifford", None), ("complex", 2)]


def state_of(form, n):
    """Return a state and its density matrix."""
    if form == "mixed":
        rho = reference.random_mixed(n, 0)
        return DenseState.from_density_matrix(rho), rho
    if form == "with zeros":
        vector = np.zeros(2**n, complex)
        vector[[0, -1]] = 0.6, 0.8j
        return DenseState(vector[None]), reference.projector(vector)
    extra = 3 if form == "subset" else 0
    vector = reference.random_state(n + extra, 0)
    rho = reference.reduced_state(reference.projector(vector), n)
    return DenseState(vector.reshape(2**n, -1).T), rho


FORMS = ["pure", "with zeros", "mixed", "subset"]


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 4, 7])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by_transform", [False, True])
def test_samples_have_the_distribution_of_the_circuits(by_transform, form, n, monkeypatch):
    monkeypatch.setattr(dense_state, "transform_pays", lambda *_: by_transform)
    state, rho = state_of(form, n)
    for seed, (kind, block_size) in enumerate(KINDS):
        settings = reference.draw(kind, n, 6, seed, min(block_size or n, n), shots_each=5000)
        counts = reference.histogram(settings, state.sample(settings, seed))
        reference.assert_distribution(counts, 5000 * reference.probabilities(settings, rho))


@pytest.mark.parametrize("n", [2, 6])
@pytest.mark.parametrize("form", FORMS)
def test_computational_basis_samples_follow_the_diagonal_and_the_flips(form, n):
    state, rho = state_of(form, n)
    settings = reference.with_every_z(np.ones(n, np.uint8), np.zeros((n, n), np.uint8))[:3]
    settings = reference.with_shots(settings, 5000)
    counts = reference.histogram(settings, state.sample(settings, 0))
    reference.assert_distribution(counts, 5000 * reference.probabilities(settings, rho))


@pytest.mark.parametrize("h_wire", [None, 3])
def test_samples_above_the_tile_size_have_the_distribution_of_the_circuits(h_wire, monkeypatch):
    # A random state would spread too thinly for a χ² test, so each setting gets a few peaks.
    monkeypatch.setattr(dense_state, "transform_pays", lambda *_: False)
    n, rng = TILE_BITS + 2, np.random.default_rng(0)
    h, matrices = reference.draw("complex", n, 2).matrices()
    if h_wire is not None:
        h[0, h_wire], matrices[0, h_wire, h_wire:], matrices[0, h_wire:, h_wire] = 1, 0, 0
    settings = Settings.from_matrices(h, matrices, shots=1000)
    peaks = np.zeros((2, 2**n), complex)
    peaks[:, rng.choice(2**n, 8, replace=False)] = reference.random_state(4, 0).reshape(2, 8)
    vectors = np.array([walsh.rotate_back(peaks[[k]], settings.words[[k]], n) for k in (0, 1)])
    expected = 1000 * sum(np.abs(reference.rotations(v, settings)) ** 2 for v in vectors)
    counts = reference.histogram(settings, DenseState(vectors).sample(settings, 0))
    reference.assert_distribution(counts, expected)


def test_a_seed_fixes_the_samples_in_any_process():
    state, settings = state_of("mixed", 6)[0], reference.draw("clifford", 6, 50)
    outcomes = state.sample(settings, 0)
    assert np.array_equal(pickle.loads(pickle.dumps(state)).sample(settings, 0), outcomes)
    assert not np.array_equal(state.sample(settings, 1), outcomes)


@pytest.mark.parametrize("form", FORMS)
def test_exact_values(form):
    (state, rho), vector = state_of(form, 2), reference.random_state(2, 5)
    assert_allclose(state.apply(vector), rho @ vector, atol=1e-12)
    assert state.fidelity(DenseTarget(vector.copy())) == pytest.approx(
        np.vdot(vector, rho @ vector).real
    )
    words = reference.all_words(2)
    expected = [np.trace(rho @ reference.pauli_matrix(word)).real for word in words]
    assert_allclose(state.pauli_expectations(*reference.pack_words(words)), expected, atol=1e-12)
