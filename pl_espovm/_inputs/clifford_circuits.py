"""Recognising Clifford circuits with Pauli noise among PennyLane operations."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pennylane as qml
import stim
from numpy.typing import NDArray
from scipy import sparse

from pl_espovm._inputs.parameters import gate_name, plain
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
_ELIMINATION_GATES = {"H": qml.Hadamard, "S": qml.S, "CX": qml.CNOT}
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


@unrecorded()
def with_start_as_gates(operations: Sequence[Any]) -> list[Any]:
    """Write a first ``StatePrep`` as Clifford gates, or refuse it.

    default.clifford would round its amplitudes to a stabilizer state, and misplace its wires.
    """
    if not operations or not isinstance(start := operations[0], qml.StatePrep):
        return list(operations)
    vector = start.state_vector()
    vector = (vector.toarray() if sparse.issparse(vector) else plain(vector)).ravel()
    with suppress(ValueError):
        tableau = stim.Tableau.from_state_vector(vector.astype(complex), endian="big")
        if _equal_but_for_phase(vector, tableau.to_state_vector(endian="big")):
            gates = [
                _ELIMINATION_GATES[gate.name]([start.wires[target.value] for target in group])
                for gate in tableau.to_circuit("elimination")
                for group in gate.target_groups()
            ]
            return [*gates, *operations[1:]]
    raise ValueError(
        f"{gate_name(start)} is no stabilizer state, and default.clifford holds no other. Use "
        "another device, such as lightning.qubit."
    )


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
    if not _equal_but_for_phase(matrix, tableau.to_unitary_matrix(endian="big")):
        raise _NotCliffordError
    return tableau


def _equal_but_for_phase(given: NDArray[Any], rounded: NDArray[Any]) -> bool:
    phase = np.exp(1j * np.angle(np.vdot(rounded, given)))
    return bool(np.abs(given - phase * rounded).max() <= _TOLERANCE)
