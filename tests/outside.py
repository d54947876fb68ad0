"""Randomized measurements as another laboratory would take them, from plain formulas."""

import numpy as np
from scipy import stats

import pl_espovm as espovm
from tests.reference import HADAMARD, all_bits

TO_Z = np.array([HADAMARD, HADAMARD @ np.diag([1, -1j]), np.eye(2)])


def random_bases(kind, count, n, rng):
    """Recipes for the kind "pauli", and Haar-random unitaries for "haar"."""
    if kind == "pauli":
        return rng.integers(3, size=(count, n))
    return stats.unitary_group.rvs(2, count * n, rng).reshape(count, n, 2, 2)


def unitaries(bases):
    return TO_Z[bases] if bases.ndim == 2 else bases


def chances(rho, bases):
    """The distribution of each setting's outcomes, shape (settings, 2ⁿ)."""
    weights, vectors = np.linalg.eigh(rho)
    kept, (count, n) = weights > 1e-12, bases.shape[:2]
    rows = np.tile(vectors[:, kept] * np.sqrt(weights[kept]), (count, 1, 1))
    for wire in range(n):
        rows = unitaries(bases)[:, None, wire] @ rows.reshape(count, 2**wire, 2, -1)
    return (np.abs(rows.reshape(count, 2**n, -1)) ** 2).sum(axis=2)


def measure(rho, bases, shots, rng):
    """Bits of shape (settings, shots, wires), in the order taken."""
    cumulative = chances(rho, bases).cumsum(axis=1)[:, None, :-1]
    return all_bits(bases.shape[1])[(rng.random((len(bases), shots, 1)) > cumulative).sum(axis=2)]


def outside(rho, kind, count, shots, rng):
    bases = random_bases(kind, count, len(rho).bit_length() - 1, rng)
    return espovm.Shadow.from_bases(measure(rho, bases, shots, rng), bases)


def snapshots(bits, bases, signs=None):
    """⊗(I + 3·sign·U†ZU)/2 for every shot, shape (settings, shots, 2ⁿ, 2ⁿ)."""
    u, n = unitaries(bases), bases.shape[1]
    axes = u.conj().swapaxes(-1, -2) @ np.diag([1, -1]) @ u
    signs = np.tile([1, -1], (n, 1)) if signs is None else signs
    product = np.ones((*bits.shape[:2], 1, 1))
    for wire in range(n):
        own = (np.eye(2) + 3 * signs[wire, bits[..., wire], None, None] * axes[:, None, wire]) / 2
        product = np.einsum("smab,smcd->smacbd", product, own)
        product = product.reshape(*bits.shape[:2], 2 ** (wire + 1), -1)
    return product
