"""Recognising Clifford circuits with Pauli noise among PennyLane operations."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pennylane as qml
import stim
from numpy.typing import NDArray
from scipy import sparse

from pl_espovm._inputs.parameters import plain
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._inputs.wires import wires_of

_GATES = {
    "PauliX": "X",
    "PauliY": "Y",
    "PauliZ": "Z",
    "Hadamard": "H",
    "S": "S",
    "Adjoint(S)": "S_DAG",
    "SX": "SQRT_X",
    "CNOT": "CX",
    "CY": "CY",
    "CZ": "CZ",
    "SWAP": "SWAP",
}
_CHANNELS = {"BitFlip": "X_ERROR", "PhaseFlip": "Z_ERROR", "DepolarizingChannel": "DEPOLARIZE1"}
SILENT = {"Identity", "GlobalPhase", "Barrier", "Snapshot", "WireCut"}
"""Operations that leave the state as it is."""
_MATRIX_WIRES = 2
_TOLERANCE = 1e-6
_COSTLY = (qml.StatePrep, qml.MottonenStatePreparation, qml.QubitUnitary, qml.QFT)
_MOST_COSTLY_WIRES = 4
"""Past this, their decompositions take long to build and are hardly ever Clifford gates."""


class _NotCliffordError(Exception):
    pass


def to_stim(operations: Iterable[Any], index: Mapping[Hashable, int]) -> stim.Circuit | None:
    """Return the operations as a Stim circuit on the qubits ``index[wire]``, if they can be one."""
    try:
        with unrecorded():
            return stim.Circuit("\n".join(line for op in operations for line in _lines(op, index)))
    except _NotCliffordError:
        return None


def _lines(op: Any, index: Mapping[Hashable, int]) -> Iterator[str]:
    if op.name in SILENT:
        return
    qubits = [str(index[wire]) for wire in wires_of(op)]
    if op.name in _GATES:
        yield f"{_GATES[op.name]} {' '.join(qubits)}"
    elif op.name in _CHANNELS:
        if rate := _rate(op.data[0]):
            yield f"{_CHANNELS[op.name]}({rate!r}) {' '.join(qubits)}"
    elif op.name == "PauliError":
        letters = zip(op.hyperparameters["operators"], qubits, strict=True)
        targets = " ".join(letter + qubit for letter, qubit in letters if letter != "I")
        if (rate := _rate(op.data[-1])) and targets:
            yield f"E({rate!r}) {targets}"
    elif op.has_matrix and len(qubits) <= _MATRIX_WIRES:
        for gate in _tableau(plain(qml.matrix(op)).astype(complex)).to_circuit():
            yield f"{gate.name} {' '.join(qubits[t.value] for t in gate.targets_copy())}"
    elif isinstance(op, _COSTLY) and _is_large(op):
        raise _NotCliffordError
    elif op.has_decomposition:
        for part in op.decomposition():
            yield from _lines(part, index)
    else:
        raise _NotCliffordError


def _is_large(op: Any) -> bool:
    return len(op.wires) > _MOST_COSTLY_WIRES or any(map(sparse.issparse, op.data))


def _rate(value: Any) -> float:
    rate = plain(value)
    if rate.ndim or not 0 <= rate <= 1:
        raise _NotCliffordError
    return float(rate)


def _tableau(matrix: NDArray[Any]) -> stim.Tableau:
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise _NotCliffordError
    try:
        tableau = stim.Tableau.from_unitary_matrix(matrix, endian="big")
    except ValueError as error:
        raise _NotCliffordError from error
    # Stim rounds a matrix to a nearby Clifford, which would turn a small rotation into nothing.
    rounded = tableau.to_unitary_matrix(endian="big")
    phase = np.exp(1j * np.angle(np.vdot(rounded, matrix)))
    if np.abs(matrix - phase * rounded).max() > _TOLERANCE:
        raise _NotCliffordError
    return tableau
