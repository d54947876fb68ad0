"""A target's reduced states on runs of neighbouring qubits, as the means of Pauli words.

    σ_run = Σ_P ⟨P⟩·P / 2^size

No kind of target is written out for this, so a run costs about one pass over what the target holds.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pl_espovm._core.packing import as_keys, pack, unpack
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.sparse_target import SparseTarget
from pl_espovm._quantities.subspace import Subspace
from pl_espovm._quantities.target import Target
from pl_espovm._states.chain import PAULIS, Array, Chain, ChainBuilder, block_of
from pl_espovm._states.stabilizer_group import Generators


def run_means(target: Target, size: int) -> FloatArray:
    """Return ⟨P⟩ for each run and word, shape ``(n - size + 1, 4, …, 4)``, with letters I, X, Y, Z.

    A subspace counts as the even mixture of its states.
    """
    if isinstance(target, Subspace):
        return np.mean([run_means(part, size) for part in target.parts], axis=0)
    starts = range(target.num_qubits - size + 1)
    if target.generators is not None:
        return np.array([_stabilizer_means(target.generators, start, size) for start in starts])
    if isinstance(target, SparseTarget):
        matrices = (_sparse_matrix(target, start, size) for start in starts)
    elif (chain := target.chain()) is not None:
        matrices = (_traced(window) for window in _windows(chain, size))
    else:
        vector = target.vector()
        matrices = (_traced(vector.reshape(2**start, 2**size, -1)) for start in starts)
    return np.array([_means(matrix, size) for matrix in matrices])


def _stabilizer_means(generators: Generators, start: int, size: int) -> FloatArray:
    letters = np.zeros((4**size, generators.num_qubits), np.uint8)
    letters[:, start : start + size] = list(np.ndindex((4,) * size))
    x, z = pack((letters == 1) | (letters == 2)), pack(letters >= 2)
    return generators.expectations(x, z).reshape((4,) * size)


def _sparse_matrix(target: SparseTarget, start: int, size: int) -> Array:
    support, amplitudes = target.support()
    n = target.num_qubits
    mask = pack((start <= np.arange(n)) & (np.arange(n) < start + size))
    patterns, which = np.unique(as_keys(support & mask), return_index=True, return_inverse=True)[1:]
    inside = pack(unpack(support[patterns], n)[:, start : start + size])[which, 0]
    outside = np.unique(as_keys(support & ~mask), return_inverse=True)[1]
    table = sparse.csr_array((amplitudes, (inside, outside)), (2**size, len(support)))
    return np.asarray((table @ table.conj().T).toarray())


def _windows(chain: Chain, size: int) -> Iterator[Array]:
    """Yield each run's amplitudes, between orthonormal states of the qubits on either side."""
    builder = ChainBuilder(chain.tensors)
    for start in range(len(chain) - size + 1):
        builder.move(start)
        yield block_of(builder.tensors, range(start, start + size))


def _traced(window: Array) -> Array:
    """Return the density matrix of the middle one of three axes."""
    return np.tensordot(window, window.conj(), ([0, 2], [0, 2]))


def _means(matrix: Array, size: int) -> FloatArray:
    tensor = matrix.reshape((2,) * 2 * size)
    for left in range(size, 0, -1):
        tensor = np.tensordot(tensor, PAULIS, ([0, left], [2, 1]))
    return tensor.real
