"""The single-qubit gates of a frame."""

import functools

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._core.frames import CLIFFORDS, clifford_index
from pl_espovm._kernels.bits import ComplexArray


def frame_gates(frame: ComplexArray) -> list[Gate]:
    """List gates that apply ``frame``, shape ``(n, 2, 2)``, up to a global phase."""
    return [
        Gate(name, (qubit,), parameters)
        for qubit, unitary in enumerate(frame)
        for name, parameters in _decomposed(unitary.tobytes())
    ]


@functools.lru_cache(maxsize=1 << 12)
def _decomposed(entries: bytes) -> list[tuple[str, tuple[float, ...]]]:
    """Write a Clifford unitary with named gates, which any device runs, and others as rotations."""
    unitary = np.frombuffer(entries, np.complex128).reshape(2, 2)
    if (index := clifford_index(unitary)) is not None:
        return [(name, ()) for name in list(CLIFFORDS)[index]]
    upper, lower = unitary[:, 0] / np.sqrt(np.linalg.det(unitary))
    first, last = -np.angle(upper) - np.angle(lower), np.angle(lower) - np.angle(upper)
    angles = ("rz", first), ("ry", 2 * np.arctan2(abs(lower), abs(upper))), ("rz", last)
    return [(name, (float(angle),)) for name, angle in angles if abs(angle) > 1e-14]
