"""The single-qubit gates of a frame, or of several gates in a row."""

import functools

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._core.frames import CLIFFORDS, clifford_index
from pl_espovm._kernels.bits import ComplexArray

Turn = tuple[str, tuple[float, ...]]
"""A single-qubit gate's name and parameters."""
_AXES = {"ry": np.array([[0, -1j], [1j, 0]]), "rz": np.diag([1, -1 + 0j])}


@functools.lru_cache(maxsize=1 << 14)
def merged(gates: tuple[Turn, ...]) -> list[Turn]:
    """Return few gates that do what these do to one qubit, one after the other."""
    return _decomposed(_product(gates).tobytes())


@functools.lru_cache(maxsize=1 << 14)
def halves(gates: tuple[Turn, ...], reverse: bool) -> tuple[list[Turn], list[Turn]]:
    """Do as :func:`merged`, in two parts that have as many pulses together and must not be merged.

    With ``reverse``, a pulse by π or the first of two pulses turns the state the other way.
    """
    top = _product(gates)[0]
    stays = abs(top[0]) ** 2
    if np.isclose(stays, 1) or np.isclose(stays, 0.5):
        return [], merged(gates)
    if np.isclose(stays, 0):
        turn: tuple[Turn, ...] = (("z", ()),) * reverse
        return list(turn), merged(turn + gates)
    # The first part brings to Z an axis that the gates take to the equator. One pulse is then left.
    angle = float(np.angle(top[1] / top[0])) + np.pi * (reverse - 0.5)
    return [("rz", (angle,)), ("h", ())], merged((("h", ()), ("rz", (-angle,)), *gates))


def _product(gates: tuple[Turn, ...]) -> ComplexArray:
    unitary = np.eye(2, dtype=np.complex128)
    for name, parameters in gates:
        unitary = _unitary(name, *parameters) @ unitary
    return unitary


def _unitary(name: str, angle: float = 0.0) -> ComplexArray:
    if name in _AXES:
        return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * _AXES[name]
    return CLIFFORDS["s",].conj() if name == "sdg" else CLIFFORDS[name,]


def frame_gates(frame: ComplexArray) -> list[Gate]:
    """List gates that apply ``frame``, shape ``(n, 2, 2)``, up to a global phase."""
    return [
        Gate(name, (qubit,), parameters)
        for qubit, unitary in enumerate(frame)
        for name, parameters in _decomposed(unitary.tobytes())
    ]


@functools.lru_cache(maxsize=1 << 12)
def _decomposed(entries: bytes) -> list[Turn]:
    """Write a Clifford unitary with named gates, which any device runs, and others as rotations."""
    unitary = np.frombuffer(entries, np.complex128).reshape(2, 2)
    if (index := clifford_index(unitary)) is not None:
        return [(name, ()) for name in list(CLIFFORDS)[index]]
    upper, lower = unitary[:, 0] / np.sqrt(np.linalg.det(unitary))
    first, last = -np.angle(upper) - np.angle(lower), np.angle(lower) - np.angle(upper)
    angles = ("rz", first), ("ry", 2 * np.arctan2(abs(lower), abs(upper))), ("rz", last)
    return [(name, (float(angle),)) for name, angle in angles if abs(angle) > 1e-14]
