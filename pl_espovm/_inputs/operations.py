"""PennyLane operations as plain gates, and back."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pennylane as qml

from pl_espovm._circuits.gates import Gate
from pl_espovm._core.errors import brief, is_integer
from pl_espovm._inputs.clifford_circuits import SILENT
from pl_espovm._inputs.parameters import check_finite
from pl_espovm._inputs.recording import unrecorded

_GATES = {
    "Hadamard": "h",
    "PauliX": "x",
    "PauliY": "y",
    "PauliZ": "z",
    "S": "s",
    "Adjoint(S)": "sdg",
    "T": "t",
    "RX": "rx",
    "RY": "ry",
    "RZ": "rz",
    "CZ": "cz",
    "CNOT": "cx",
    "Barrier": "barrier",
}
_CHANNELS = (
    "AmplitudeDamping",
    "BitFlip",
    "DepolarizingChannel",
    "GeneralizedAmplitudeDamping",
    "PhaseDamping",
    "PhaseFlip",
    "ResetError",
    "ThermalRelaxationError",
)
_CLASSES = {ours: name for name, ours in _GATES.items()} | {name: name for name in _CHANNELS}


def to_gates(operations: Iterable[Any], index: Mapping[Hashable, int]) -> Iterator[Gate]:
    """Decompose operations, up to a global phase, into gates that every OpenQASM reader knows.

    A barrier without wires spans all of ``index``. What has no decomposition keeps its name.
    """
    for op in operations:
        if isinstance(op, qml.Barrier) and not op.only_visual:
            yield Gate("barrier", tuple(index[wire] for wire in op.wires or index))
        if op.name in SILENT:
            continue
        check_finite([op])
        qubits = tuple(index[wire] for wire in op.wires)
        if op.name in _GATES or op.name in _CHANNELS:
            yield Gate(_GATES.get(op.name, op.name), qubits, tuple(map(float, op.data)))
        elif op.has_decomposition:
            with unrecorded():
                parts = op.decomposition()
            yield from to_gates(parts, index)
        else:
            yield Gate(op.name, qubits)


def check_storable(gates: Iterable[Gate]) -> None:
    """Refuse gates that :func:`from_gates` could not rebuild."""
    for gate in gates:
        if gate.name not in _CLASSES:
            raise ValueError(
                f"the preparation holds {gate.name}, which has no decomposition and cannot be "
                "saved. Write it with standard gates, or one-qubit channels such as BitFlip."
            )


@unrecorded()
def from_gates(rows: Iterable[Sequence[Any]], wires: Sequence[Hashable]) -> list[Any]:
    """Rebuild operations from gates, or from the lists that a file holds for them."""
    operations = []
    for name, qubits, parameters in rows:
        fits = qubits and all(is_integer(qubit) and 0 <= qubit < len(wires) for qubit in qubits)
        if not fits or not all(map(math.isfinite, parameters)):
            raise ValueError(f"its gate {brief(name)} is malformed")
        labels = [wires[qubit] for qubit in qubits]
        if name == "sdg":
            operations.append(qml.adjoint(qml.S(labels)))
        else:
            operations.append(getattr(qml, _CLASSES[name])(*parameters, wires=labels))
    return operations
