import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pl_espovm._core.snapshots import Settings
from tests import reference
from tests.schemes.ensembles import KINDS, ensemble_of, kind_of

SMALL = [ensemble_of(kind, n, n) for kind in KINDS for n in (1, 2, 3)] + [
    ensemble_of(kind, 3, size, 0.3 * (kind != "clifford")) for kind in KINDS for size in (1, 2)
]


def words_measured(settings):
    """Say which Pauli words are diagonal after each setting's circuit."""
    words = np.array([*map(reference.pauli_matrix, reference.all_words(settings.num_qubits))])
    first_rows = reference.unitaries(settings)[:, 0]
    return np.abs(np.einsum("kx,txy,ky->kt", first_rows, words, first_rows.conj())) > 0.5


@pytest.mark.parametrize("ensemble", SMALL, ids=str)
def test_draws_follow_the_enumerated_distribution(ensemble):
    settings, chances = reference.every_setting(ensemble)
    drawn = ensemble.draw(np.random.default_rng(0), np.arange(40_001))
    counts = collections.Counter(row.tobytes() for row in drawn.words)
    found = np.array([counts[row.tobytes()] for row in settings.words])
    assert found.sum() == 40_000
    reference.assert_distribution(found, 40_000 * chances)


@pytest.mark.parametrize(("n", "bases"), [(1, 3), (2, 15), (3, 135)])
def test_the_clifford_sampler_is_uniform_over_all_bases(n, bases):
    drawn = reference.draw("clifford", n, 400 * bases)
    words, repeats = np.unique(drawn.words, axis=0, return_counts=True)
    groups = words_measured(Settings(n, words, np.arange(len(words) + 1)))
    assert (groups.sum(axis=1) == 2**n).all()
    counts = np.bincount(np.unique(groups, axis=0, return_inverse=True)[1].ravel(), repeats)
    assert len(counts) == bases
    reference.assert_distribution(counts, np.full(bases, 400.0))


@pytest.mark.parametrize("ensemble", SMALL, ids=str)
def test_chances_are_those_of_the_enumeration(ensemble):
    settings, chances = reference.every_setting(ensemble)
    size, expected = ensemble.block_size, []
    for word in reference.all_words(ensemble.num_qubits):
        chance = 1.0
        for k, (with_x, only_z) in enumerate(ensemble.chances):
            block = word[k * size : (k + 1) * size]
            chance *= with_x if set(block) & set("XY") else only_z if "Z" in block else 1
            chance *= not (kind_of(ensemble) == "real" and block.count("Y") % 2)
        expected.append(chance)
    assert_allclose(chances @ words_measured(settings), expected, atol=1e-12)


def moment(kind, n, order):
    """The mean of |φ⟩⟨φ| to a tensor power, times 2^(n·order)."""
    settings, chances = reference.every_setting(ensemble_of(kind, n, n))
    states = reference.unitaries(settings)[:, 0].conj()
    powers = np.array([reference.kron([state] * order) for state in states])
    return (powers.T * chances) @ powers.conj() * 2 ** (n * order)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_first_and_second_moments_are_the_papers(n):
    x, y, w, s = np.indices([2**n] * 4).reshape(4, 4**n, 4**n)
    identity, swap, pairs = 1 * (x == w) * (y == s), (x == s) & (y == w), (x == y) & (w == s)
    same = identity * swap
    assert_allclose(moment("complex", n, 1), np.eye(2**n), atol=1e-10)
    assert_allclose(moment("real", n, 1), np.eye(2**n), atol=1e-10)
    assert_allclose(moment("complex", n, 2), identity + swap - same, atol=1e-10)
    assert_allclose(moment("real", n, 2), identity + swap + pairs - 2 * same, atol=1e-10)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_third_moments_are_the_papers(n):
    v = np.indices([2**n] * 6).reshape(6, 8**n, 8**n)
    ordered = np.sort(v, axis=0)
    k1 = (ordered[::2] == ordered[1::2]).all(axis=0)
    k2 = k1.copy()
    for left, right in itertools.product(range(3), range(3, 6)):
        a, b, c, d = (v[k] for k in range(6) if k not in (left, right))
        all_equal = (a == b) & (b == c) & (c == d)
        k2 &= ~((v[left] == v[right]) & ((a == b) | (c == d))) | all_equal
    assert_allclose(moment("real", n, 3), 1.0 * k1, atol=1e-10)
    assert_allclose(moment("complex", n, 3), 1.0 * k2, atol=1e-10)


@pytest.mark.parametrize("ensemble", SMALL, ids=str)
def test_could_draw_accepts_just_the_enumerated_settings(ensemble):
    own = reference.every_setting(ensemble)[0]
    known = {row.tobytes() for row in own.words}
    assert ensemble.could_draw(own)
    for row, word, bit in itertools.product(own.words[::97], range(own.words.shape[1]), range(4)):
        changed = row.copy()
        changed[word] ^= 1 << bit
        settings = Settings(ensemble.num_qubits, changed[None], np.arange(2))
        assert ensemble.could_draw(settings) == (changed.tobytes() in known)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("block_size", [3, 70])
def test_wide_draws_keep_to_their_blocks_and_to_the_normal_form(kind, block_size):
    ensemble = ensemble_of(kind, 70, block_size, 0.3 * (block_size < 70 and kind != "clifford"))
    settings = ensemble.draw(np.random.default_rng(0), np.arange(201))
    h, matrices = settings.matrices()
    blocks = np.arange(70) // block_size
    assert np.array_equal(matrices.any(axis=0), blocks[:, None] == blocks)
    assert not (np.triu(matrices & 1) * h[:, :, None]).any()
    assert (np.diagonal(matrices, 0, 1, 2) & 1).any() == (kind != "real")
    assert ensemble.could_draw(settings)
