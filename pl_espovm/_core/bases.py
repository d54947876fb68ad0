"""Settings and outcomes, seen one wire at a time.

A *place* is a wire's index in its register. A *letter* is 0, 1 or 2 for X, Y or Z, as in
PennyLane's recipes.
"""

import numpy as np
from numpy.typing import NDArray

from pl_espovm._core.packing import num_words
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray

_TO_Z = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.sqrt(2) * np.eye(2)]) / np.sqrt(2)
"""For each letter, the unitary that comes before a reading of Z."""


def _bits(words: IntArray, positions: IntArray) -> ByteArray:
    data = np.ascontiguousarray(words).view(np.uint8)
    return (data[:, positions >> 3] >> (positions & 7).astype(np.uint8)) & np.uint8(1)


def bits_at(strings: IntArray, places: IntArray, num_qubits: int) -> ByteArray:
    """Return some wires' bits of packed strings, shape ``(strings, places)``."""
    return _bits(strings, num_qubits - 1 - places)


def edges_at(settings: Settings, rows: IntArray, columns: IntArray) -> ByteArray:
    """Return the edges between two lists of places, shape ``(settings, rows, columns)``."""
    n = settings.num_qubits
    first, second = n - 1 - rows[:, None], n - 1 - columns
    high, low = np.maximum(first, second), np.minimum(first, second)
    positions = np.where(high > low, 192 * num_words(n) + high * (high - 1) // 2 + low, 0)
    return _bits(settings.words, positions) & (high > low)


def has_edges(settings: Settings) -> bool:
    """Say whether any setting needs a two-qubit gate."""
    return bool(settings.words[:, 3 * num_words(settings.num_qubits) :].any())


def letters_at(settings: Settings, places: IntArray) -> ByteArray:
    """Return the letters of settings that have no edge, shape ``(settings, places)``."""
    h, s, _ = settings.strings()
    return 2 * bits_at(h, places, settings.num_qubits) + bits_at(s, places, settings.num_qubits)


def readings_at(snapshots: Snapshots, places: IntArray) -> ByteArray:
    """Return the outcomes without their settings' random flips, so that 0 is the eigenvalue +1."""
    settings, n = snapshots.settings, snapshots.settings.num_qubits
    flips = np.repeat(bits_at(settings.strings()[2], places, n), settings.shots, axis=0)
    return bits_at(snapshots.outcomes, places, n) ^ flips


def unitaries_at(settings: Settings, places: IntArray) -> ComplexArray:
    """Return the unitaries that come before a reading of Z, shape ``(settings, places, 2, 2)``."""
    first, second = np.moveaxis(_TO_Z[letters_at(settings, places)], -1, 0)[..., None]
    frames = settings.all_frames()[:, places, None]
    return first * frames[..., 0, :] + second * frames[..., 1, :]


def axes_at(settings: Settings, places: IntArray) -> FloatArray:
    """Return the Bloch vector that each wire is read along, shape ``(settings, places, 3)``."""
    if settings.frames is None:
        return np.eye(3)[letters_at(settings, places)]
    up, down = np.moveaxis(unitaries_at(settings, places)[..., 0, :], -1, 0)
    coherence = 2 * up * down.conj()
    return np.stack([coherence.real, coherence.imag, abs(up) ** 2 - abs(down) ** 2], axis=-1)


def words_of(settings: Settings) -> NDArray[np.int8]:
    """Return the Pauli word that each bit measures, as letters with -1 for the identity.

    The shape is ``(settings, bits, wires)``. Frames are left out.
    """
    h, matrices = settings.matrices()
    codes = np.eye(settings.num_qubits, dtype=np.uint8) + 2 * (matrices & 1)
    return np.array([[-1, 0, 2, 1], [-1, 2, 0, 1]], np.int8)[h[:, None, :], codes]
