"""Circuits as plain lists of gates, which can be counted, stored and written as OpenQASM."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_espovm._circuits.gates import Gate
from pl_espovm._core.errors import check_choice, is_integer
from pl_espovm._inputs.clifford import SILENT
from pl_espovm._io.storage import require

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
_CLASSES = {short: name for name, short in _GATES.items()} | {name: name for name in _CHANNELS}
_BRAKET_NAMES = {"cx": "cnot", "sdg": "si", "id": "i"}


def to_steps(operations: Iterable[Any], index: Mapping[Hashable, int]) -> Iterator[Gate]:
    """Decompose operations, up to a global phase, into gates that every OpenQASM reader knows."""
    for op in operations:
        if op.name in SILENT:
            continue
        qubits = tuple(index[wire] for wire in op.wires)
        if op.name in _GATES or op.name in _CHANNELS:
            yield Gate(_GATES.get(op.name, op.name), qubits, tuple(map(float, op.data)))
        elif op.has_decomposition:
            with qml.QueuingManager.stop_recording():
                parts = op.decomposition()
            yield from to_steps(parts, index)
        else:
            yield Gate(op.name, qubits)


def check_storable(steps: Iterable[Gate]) -> None:
    """Refuse steps that :func:`from_steps` could not rebuild."""
    for step in steps:
        if step.name not in _CLASSES:
            raise ValueError(
                f"the preparation holds {step.name}, which has no decomposition and cannot be "
                f"saved. Write it with standard gates or the channels {', '.join(_CHANNELS)}."
            )


@qml.QueuingManager.stop_recording()
def from_steps(rows: Iterable[Sequence[Any]], wires: Sequence[Hashable]) -> list[Any]:
    """Rebuild operations from stored steps."""
    operations = []
    for name, qubits, parameters in rows:
        fits = all(is_integer(qubit) and 0 <= qubit < len(wires) for qubit in qubits)
        require(fits and all(map(math.isfinite, parameters)), f"its gate {name!r} is malformed")
        labels = [wires[qubit] for qubit in qubits]
        if name == "sdg":
            operations.append(qml.adjoint(qml.S(labels)))
        else:
            operations.append(getattr(qml, _CLASSES[name])(*parameters, wires=labels))
    return operations


class QasmWriter:
    """Writes one preparation with any measurement circuit. No wire label enters the text."""

    def __init__(
        self, preparation: Sequence[Gate], width: int, measured: int, version: int, dialect: str
    ) -> None:
        check_choice("version", version, (2, 3))
        check_choice("dialect", dialect, ("standard", "braket"))
        braket = dialect == "braket"
        if braket and version == 2:
            raise ValueError("dialect is 'braket', and Braket reads no OpenQASM 2. Pass version=3.")
        for step in preparation:
            if step.name not in _GATES.values():
                raise ValueError(
                    f"the preparation holds {step.name}, which OpenQASM cannot express. "
                    "Remove it, or run the experiment's tapes instead."
                )
        self._names = _BRAKET_NAMES if braket else {}
        if version == 2:
            head = ["OPENQASM 2.0;", 'include "qelib1.inc";', f"qreg q[{width}];"]
            head.append(f"creg c[{measured}];")
            self._tail = [f"measure q[{k}] -> c[{k}];" for k in range(measured)]
        else:
            head = ["OPENQASM 3.0;", *([] if braket else ['include "stdgates.inc";'])]
            head += [f"qubit[{width}] q;", f"bit[{measured}] c;"]
            self._tail = [f"c[{k}] = measure q[{k}];" for k in range(measured)]
        # Some services drop a qubit that no gate touches, which would shift the bits.
        idle = sorted(set(range(width)).difference(*(step.qubits for step in preparation)))
        head += map(self._line, [*(Gate("id", (qubit,)) for qubit in idle), *preparation])
        self._head = head if braket else [*head, "barrier q;"]

    def _line(self, step: Gate) -> str:
        angles = "".join(f"({np.format_float_positional(x, trim='0')})" for x in step.parameters)
        qubits = ", ".join(f"q[{qubit}]" for qubit in step.qubits)
        return f"{self._names.get(step.name, step.name)}{angles} {qubits};"

    def __call__(self, measurement: Iterable[Gate]) -> str:
        return "\n".join([*self._head, *map(self._line, measurement), *self._tail, ""])
