"""How flat a matrix product state is, and the frame in which it is flattest.

κ = 2ⁿ·Σ|σₓ|⁴ is a contraction of four copies of the state, which costs χ⁶ a site. So it is done on
a *sketch*, the state cut to a small bond. A frame that is a little off costs variance, never bias.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pl_espovm._core.frames import onto_z
from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._quantities.flattening import LEAST_PROGRESS, Axes, best_frames
from pl_espovm._quantities.target import Flatness
from pl_espovm._states.chain import PAULIS, Array, Chain, ChainBuilder

SKETCH_BOND = 8
_SKETCH_CUTOFF = 1e-6
_SAMPLING_NANOSECONDS = 2e8
_SAMPLES = 256, 4096
_LARGEST_ROOT = 1e150


def _sketch(chain: Chain) -> Chain:
    return ChainBuilder.of(chain.tensors, SKETCH_BOND, _SKETCH_CUTOFF).build()


def _transfers(tensor: Array) -> FloatArray:
    """Return how I, X, Y and Z carry a Hermitian matrix H past a site, acting on Re H + Im H."""
    left, _, right = tensor.shape
    doubled = np.tensordot(tensor.conj(), PAULIS[:, None] @ tensor, (1, 2)).transpose(2, 0, 3, 1, 4)
    return (doubled.real + doubled.imag.swapaxes(1, 2)).reshape(4, left**2, right**2)


def _carried(edge: FloatArray, transfers: FloatArray, axis: FloatArray) -> FloatArray:
    """Carry the contraction of four copies past a site that is read along ``axis``."""
    along = np.tensordot(axis, transfers[1:], 1)
    return transfers[0].T @ edge @ transfers[0] + along.T @ edge @ along


def _kappa(chain: Chain) -> float:
    edge = np.ones((1, 1))
    for tensor in chain.tensors:
        edge = _carried(edge, _transfers(tensor), np.eye(3)[2])
    return float(edge[0, 0])


def peak_bound(chain: Chain, frame: ComplexArray) -> float:
    """Bound 2ⁿ|σₓ|² in a frame by the triangle inequality. It is sharp for W and Dicke states."""
    row, logarithm = np.ones(1), 0.0
    for tensor, unitary in zip(chain.tensors, frame, strict=True):
        row = row @ (np.abs(unitary).max(axis=0) @ np.abs(tensor))
        logarithm, row = logarithm + np.log(2 * row.max() ** 2), row / row.max()
    return float(np.exp(min(logarithm, len(chain) * np.log(2))))


def flatness(chain: Chain, peak: float) -> Flatness:
    """Return κ, which is exact for a small bond, and the rest from samples that never change.

    ``peak`` is a known bound on 2ⁿ|σₓ|².
    """
    count = int(np.clip(_SAMPLING_NANOSECONDS / chain.sweep_nanoseconds, *_SAMPLES))
    values = np.abs(chain.draw_strings(count, np.random.default_rng(0))[1]) ** 2
    if chain.bond <= SKETCH_BOND:
        kappa = _kappa(chain)
    else:
        # Samples miss rare peaks. A sketch shows them, as far as it is like the state.
        sketch = _sketch(chain)
        kappa = max(float(values.mean()), chain.overlap(sketch) ** 2 * _kappa(sketch), 1.0)
    roots = np.minimum([kappa, *values], _LARGEST_ROOT)
    square = max(roots[0] ** 2, np.square(roots[1:]).mean())
    # No one term of Σ|σₓ|⁴ exceeds the sum.
    largest = max(min(np.sqrt(kappa) * 2 ** (len(chain) / 2), peak), values.max())
    return Flatness(kappa, float(square), float(largest))


def _swept(
    sites: Sequence[FloatArray], start: ComplexArray, axes: Axes, sweeps: int
) -> tuple[float, ComplexArray]:
    """Return κ and the frame, after at most so many sweeps."""
    read = np.einsum("ks,pst,kt->kp", start[:, 0], PAULIS[1:], start[:, 0].conj()).real
    kappa = np.inf
    for _ in range(sweeps):
        edge, behind = np.ones((1, 1)), [np.ones((1, 1))]
        for transfers, axis in zip(sites[:0:-1], read[:0:-1], strict=True):
            behind.append(_carried(behind[-1], transfers.swapaxes(1, 2), axis))
        for k, transfers in enumerate(sites):
            first, second = edge @ transfers[1:], transfers[1:] @ behind.pop()
            read[k] = axes.best(first.reshape(3, -1) @ second.reshape(3, -1).T)
            edge = _carried(edge, transfers, read[k])
        before, kappa = kappa, float(edge[0, 0])
        if kappa > before * (1 - LEAST_PROGRESS):
            break
    return kappa, np.array([onto_z(axis) for axis in read])


def flat_frames(chain: Chain, real: bool, clifford: bool) -> list[ComplexArray]:
    """Return the :func:`best_frames` of the state's sketch."""
    sites = [_transfers(tensor) for tensor in _sketch(chain).tensors]
    return best_frames(partial(_swept, sites), len(chain), real, clifford)
