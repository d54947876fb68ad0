"""Frames: local changes of basis, each one 2×2 unitary for every wire, shape ``(n, 2, 2)``."""

import itertools

import numpy as np

from pl_espovm._kernels.bits import ComplexArray, FloatArray
from pl_espovm._kernels.unitaries import rotate

_GATES = {
    "h": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "s": np.diag([1, 1j]),
    "x": np.array([[0, 1], [1, 0]]),
    "z": np.diag([1, -1]),
}
_ROUNDING = 1e-9


def _cliffords() -> dict[tuple[str, ...], ComplexArray]:
    found: dict[tuple[str, ...], ComplexArray] = {}
    for length in range(5):
        for names in itertools.product(_GATES, repeat=length):
            unitary = np.eye(2, dtype=np.complex128)
            for name in names:
                unitary = _GATES[name] @ unitary
            if all(abs(np.vdot(known, unitary)) < 1.9 for known in found.values()):
                found[names] = unitary
    return found


CLIFFORDS = _cliffords()
"""The 24 Clifford unitaries of one wire, by their shortest list of gates."""
_STACKED = np.array(list(CLIFFORDS.values()))


def clifford_index(unitary: ComplexArray) -> int | None:
    """Return the place in ``CLIFFORDS`` of a unitary that is one of them up to a phase."""
    overlaps = np.einsum("kij,ij->k", _STACKED.conj(), unitary)
    best = int(np.abs(overlaps).argmax())
    exact = np.abs(unitary - overlaps[best] / 2 * _STACKED[best]).max() < _ROUNDING
    return best if exact else None


def is_frame(unitaries: ComplexArray, num_qubits: int) -> bool:
    """Say whether the last three axes hold a unitary for each wire."""
    if unitaries.dtype != np.complex128 or unitaries.shape[-3:] != (num_qubits, 2, 2):
        return False
    return np.allclose(unitaries @ unitaries.conj().swapaxes(-1, -2), np.eye(2), atol=1e-6)


def nearest_isometry(matrices: ComplexArray) -> ComplexArray:
    """Return the nearest matrices with orthonormal columns: unitaries, if they are square."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def in_frame(vectors: ComplexArray, frame: ComplexArray) -> ComplexArray:
    """Return a copy of a vector of 2ⁿ amplitudes, or of rows of them, with ``frame`` applied."""
    rotated = np.array(vectors, np.complex128, order="C")
    rotate(rotated.reshape(-1).view(np.float64), np.ascontiguousarray(frame))
    return rotated


def inverted(frame: ComplexArray) -> ComplexArray:
    """Return the frame that undoes ``frame``."""
    return frame.conj().swapaxes(-1, -2)


def onto_z(axis: FloatArray) -> ComplexArray:
    """Return the unitary after which Z reads the Bloch ``axis``. It is real if that has no Y."""
    x, y, z = axis
    half, phase = np.arctan2(np.hypot(x, y), z) / 2, complex(x, y) / np.hypot(x, y) if x or y else 1
    cos, sin = np.cos(half), np.sin(half)
    return np.array([[cos, np.conj(phase) * sin], [-phase * sin, cos]], np.complex128)
