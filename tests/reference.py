"""Plain versions of the formulas, and small inputs, that the tests compare against."""

import functools
import itertools

import numpy as np

from pl_espovm._data.ensemble import Ensemble
from pl_espovm._data.snapshots import Settings, Snapshots

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def kron(factors):
    return functools.reduce(np.kron, factors)


def pauli_matrix(word):
    return kron([PAULIS[letter] for letter in word])


def all_bits(n):
    return np.array(list(itertools.product([0, 1], repeat=n)), dtype=np.int64).reshape(2**n, n)


def unitary(h, matrix):
    """H on the wires in h, then the phase (-i)^(xᵀAx), then H on all."""
    x = all_bits(len(h))
    phases = (-1j) ** (np.einsum("xi,ij,xj->x", x, matrix.astype(int), x) % 4)
    first = kron([HADAMARD if wire else np.eye(2) for wire in h])
    return kron([HADAMARD] * len(h)) @ (phases[:, None] * first)


def unitaries(settings):
    return np.array([unitary(h, matrix) for h, matrix in zip(*settings.matrices(), strict=True)])


def probabilities(settings, rho):
    """The distribution of outcomes, shape (settings, 2ⁿ)."""
    v = unitaries(settings)
    return np.einsum("kpx,xy,kpy->kp", v, rho, v.conj()).real


def random_state(n, seed, real=False):
    rng = np.random.default_rng(seed)
    vector = rng.normal(size=2**n) + (0 if real else 1j) * rng.normal(size=2**n)
    return vector / np.linalg.norm(vector)


def random_mixed(n, seed):
    vectors = [random_state(n, [seed, k]) for k in range(3)]
    return sum(p * projector(v) for p, v in zip([0.6, 0.3, 0.1], vectors, strict=True))


def random_hermitian(n, seed, real=False):
    matrix = random_state(2 * n, seed, real).reshape(2**n, 2**n)
    return matrix + matrix.conj().T


def projector(vector):
    return np.outer(vector, np.conj(vector))


def draw(kind, n, count, seed=0, block_size=None, shots_each=1):
    block_size = block_size or n
    ensemble = Ensemble(kind, n, block_size, 0.3 if block_size < n and kind != "clifford" else 0.0)
    return ensemble.draw(np.random.default_rng(seed), shots_each * np.arange(count + 1))


def with_all_outcomes(settings):
    size = 2**settings.num_qubits
    repeated = Settings(settings.num_qubits, settings.words, size * np.arange(len(settings) + 1))
    return Snapshots(repeated, np.tile(np.arange(size), len(settings))[:, None])


def _block_settings(ensemble, size):
    """Yield (h, A, probability) for one block."""
    upper = np.triu_indices(size, 1)
    if ensemble.kind == "clifford":
        masks = [(h, None) for h in all_bits(size)]
    elif ensemble.one_block:
        masks = [(np.zeros(size, int), 1.0)]
    else:
        q = ensemble.z_probability
        masks = [(np.zeros(size, int), 1 - q), (np.ones(size, int), q)]
    bases = np.prod([1 + 2**m for m in range(1, size + 1)])
    for h, share in masks:
        powers = [(0, 2) if wire or ensemble.kind == "real" else range(4) for wire in h]
        edges = [(0,) if h[i] else (0, 1) for i in upper[0]]
        choices = list(itertools.product(*powers, *edges))
        for choice in choices:
            matrix = np.diag(choice[:size])
            matrix[upper] = matrix.T[upper] = choice[size:]
            yield h, matrix, 1 / (bases * 2**size) if share is None else share / len(choices)


@functools.cache
def every_setting(ensemble):
    """All the settings of an ensemble, and their probabilities."""
    from scipy.linalg import block_diag

    blocks = [list(_block_settings(ensemble, size)) for size in np.bincount(ensemble.block_of)]
    combined = [list(zip(*parts, strict=True)) for parts in itertools.product(*blocks)]
    h = np.array([np.concatenate(parts[0]) for parts in combined], np.uint8)
    matrices = np.array([block_diag(*parts[1]) for parts in combined], np.uint8)
    return Settings.from_matrices(h, matrices), np.array([np.prod(p[2]) for p in combined])


def assert_distribution(counts, expected):
    """A χ² test at 5 sigma. Outcomes that cannot happen must not, and rare ones are pooled."""
    from scipy.stats import chi2, norm

    counts, expected = np.ravel(counts), np.ravel(expected)
    assert not counts[expected < 1e-9].any()
    rare = expected < 10
    if expected[rare].sum() > 1e-6:
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
    else:
        counts, expected = counts[~rare], expected[~rare]
    statistic = ((counts - expected) ** 2 / expected).sum()
    assert statistic < chi2.isf(norm.sf(5), max(len(counts) - 1, 1))
