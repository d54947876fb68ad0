"""The variance of direct fidelity estimation with Pauli settings, at the target itself.

A word P is drawn in proportion to |⟨P⟩|·g(P), where g undoes its readout errors. That is the least
variance that one word per shot allows. Every score is then ±M, so the variance is exactly M² - 1,
with M = Σ |⟨P⟩|·g(P)/2ⁿ. A large sum is taken over a sample of its terms.
"""

import numpy as np
import stim

_SAMPLED_FLIPS = 24
_SAMPLED_ELEMENTS = 20_000


def of_stabilizers(generators: list[stim.PauliString], readout: float) -> float:
    bits = np.array([np.concatenate(generator.to_numpy()) for generator in generators], float)
    chosen = np.random.default_rng(0).integers(2, size=(_SAMPLED_ELEMENTS, len(bits)))
    weights = (chosen @ bits % 2).reshape(len(chosen), 2, -1).any(axis=1).sum(axis=1)
    return float(np.mean((1 - 2 * readout) ** -weights) ** 2 - 1)


def of_vector(vector: np.ndarray, readout: float) -> float:
    size, support = len(vector), np.flatnonzero(np.abs(vector) > 1e-9)
    strings = np.arange(size)
    flips = np.unique(support[:, None] ^ support) if len(support) ** 2 < size else strings
    count = len(flips) - 1
    others = np.random.default_rng(0).permutation(flips[1:])[
        : 1024 if size <= 1024 else _SAMPLED_FLIPS
    ]

    def total(flip: int) -> float:
        values = vector.conj()[strings ^ flip] * vector
        for position in range(size.bit_length() - 1):
            low, high = values.reshape(-1, 2, 2**position).transpose(1, 0, 2)
            values = np.stack([low + high, low - high], axis=1).ravel()
        return np.abs(values) @ (1 - 2 * readout) ** -np.bitwise_count(strings | flip).astype(float)

    return float(((total(0) + count * np.mean([total(flip) for flip in others])) / size) ** 2 - 1)


def of_w(n: int, readout: float) -> float:
    """W does better: XX or YY on a pair, and Z on the rest, reads all of that pair's words.

    It scores ±(n - 1)/2 where the rest is 0. The diagonal, which is a part in n, is left out.
    """
    right, wrong = (1 - readout) / (1 - 2 * readout), -readout / (1 - 2 * readout)
    held_0 = (1 - readout) * right**2 + readout * wrong**2
    held_1 = (1 - readout) * wrong**2 + readout * right**2
    rest = held_0 ** (n - 3) * (2 / n * held_0 + (1 - 2 / n) * held_1)
    return ((n - 1) / 2) ** 2 * rest / (1 - 2 * readout) ** 4 - (1 - 1 / n) ** 2
