"""Matrix product states for |0…0⟩, Dicke states, state vectors and sparse states."""

import math

import numpy as np

from pl_espovm._core.packing import as_keys
from pl_espovm._kernels.bits import ComplexArray, IntArray
from pl_espovm._states.chain import Chain, check_bonds, plain, split


def zero_chain(num_sites: int) -> Chain:
    """Return |0…0⟩."""
    return Chain([np.eye(2)[:1, :, None]] * num_sites)


def dicke_chain(n: int, k: int) -> Chain:
    """Return the even superposition of the strings with k ones. A bond counts the ones to come."""
    counts = [np.arange(max(0, k - site), min(k, n - site) + 1) for site in range(n + 1)]
    check_bonds(f"dicke({n}, {k})", list(map(len, counts)), "Choose k nearer to 0 or to n.")
    tensors = []
    for site in range(n):
        before, after = counts[site][:, None], counts[site + 1]
        one = before / (n - site)
        chances = [(1 - one) * (after == before), one * (after == before - 1)]
        tensors.append(np.sqrt(np.stack(chances, axis=1)))
    return Chain(tensors)


def vector_chain(vector: ComplexArray) -> Chain:
    """Return the state with these 2ⁿ amplitudes."""
    rest, tensors = plain(vector / np.linalg.norm(vector)).reshape(-1, 1), []
    for _ in range(int(math.log2(len(vector))) - 1):
        right = rest.shape[1]
        rest, tensor = split(rest.reshape(-1, 2 * right))
        tensors.append(tensor.reshape(-1, 2, right))
    return Chain([rest[None], *tensors[::-1]])


def sparse_chain(n: int, support: IntArray, amplitudes: ComplexArray, most: int) -> Chain | None:
    """Return the state with these amplitudes, or ``None`` if it needs a bond above ``most``."""
    heads, rest, tensors = support.copy(), plain(amplitudes)[:, None], []
    for position in range(n):
        # Each row of rest belongs to one distinct beginning of the strings.
        word, shift, right = heads[:, position // 64], position % 64, rest.shape[1]
        bits = (word >> shift) & 1
        word ^= bits << shift
        _, first, rows = np.unique(as_keys(heads), return_index=True, return_inverse=True)
        matrix = np.zeros((len(first), 2, right), rest.dtype)
        matrix[rows, bits] = rest
        heads, (rest, tensor) = heads[first], split(matrix.reshape(len(first), -1))
        if len(tensor) > most:
            return None
        tensors.append(tensor.reshape(-1, 2, right))
    tensors[-1] = tensors[-1] * (rest[0, 0] / abs(rest[0, 0]))
    return Chain(tensors[::-1])
