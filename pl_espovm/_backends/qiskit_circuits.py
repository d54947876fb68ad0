"""Writing lists of gates as Qiskit's circuits, with open angles and feed-forward."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.classical import expr

from pl_espovm._circuits.gates import Gate
from pl_espovm._circuits.noise import Wires
from pl_espovm._core.frames import nearest_isometry

_SINGLE_PRECISION = 1e-5


class Step(NamedTuple):
    """A gate by its PennyLane name. A parameter that is ``None`` is bound after transpiling."""

    name: str
    wires: Wires
    parameters: tuple[Any, ...]
    outcomes: tuple[tuple[str, int], ...] = ()
    """The mid-circuit measurements, by name, and the bits on which the gate is conditional."""


def qiskit_circuit(
    steps: Sequence[Step | Gate], wires: Sequence[Hashable], width: int
) -> QuantumCircuit:
    """Build a circuit whose first qubits are ``wires``."""
    circuit, index = QuantumCircuit(width), {wire: k for k, wire in enumerate(wires)}
    count = sum(value is None for step in steps for value in step.parameters)
    free: Iterator[Any] = iter(ParameterVector("angle", count))
    names = [step.parameters[0] for step in steps if step.name == "measure"]
    if names:
        circuit.add_register(ClassicalRegister(len(names), "mid"))
    bits = dict(zip(names, circuit.clbits, strict=True))
    for step in steps:
        qubits = step.qubits if isinstance(step, Gate) else [index[wire] for wire in step.wires]
        if step.name.lower() == "barrier":
            circuit.barrier(qubits or range(len(wires)))
        elif step.name == "measure":
            circuit.measure(qubits[0], bits[step.parameters[0]])
        elif step.name not in QISKIT_OPERATION_MAP:
            getattr(circuit, step.name)(*step.parameters, *qubits)
        else:
            tests = [(bits[name], bit) for name, bit in getattr(step, "outcomes", ())]
            with circuit.if_test(_all_of(tests)) if tests else nullcontext():
                _append(circuit, step, qubits, free)
    return circuit


def _all_of(tests: Sequence[tuple[Any, int]]) -> Any:
    """Return the condition that each classical bit has its value. IBM takes no nested ``if``."""
    if len(tests) == 1:
        return tests[0]
    terms = [expr.lift(bit) if value else expr.logic_not(bit) for bit, value in tests]
    return reduce(expr.logic_and, terms)


def _append(circuit: Any, step: Step | Gate, qubits: Sequence[int], free: Iterator[Any]) -> None:
    if step.name in ("QubitUnitary", "StatePrep"):
        # Qiskit's first qubit is an array's least significant, and PennyLane's its most.
        array = _unrounded(np.array(*step.parameters))
        circuit.append(QISKIT_OPERATION_MAP[step.name](array), qubits[::-1])
    else:
        values = [next(free) if value is None else value for value in step.parameters]
        circuit.append(QISKIT_OPERATION_MAP[step.name](*values), qubits)


def _unrounded(array: Any) -> Any:
    """Repair a state or a unitary that was rounded to single precision, which Qiskit refuses."""
    nearest = nearest_isometry(array.reshape(len(array), -1)).reshape(array.shape)
    # Noise in the last digits of an exact array could cost its synthesis further gates.
    return nearest if 1e-12 < np.abs(nearest - array).max() < _SINGLE_PRECISION else array
