"""Circuits as plain lists of gates, which can be counted, stored and exported."""

from collections.abc import Iterable
from typing import NamedTuple


class Gate(NamedTuple):
    """A gate or a barrier by its OpenQASM name, or anything else by its PennyLane name.

    Qubits count from 0 along the measured wires, and those past them are ancillas.
    """

    name: str
    qubits: tuple[int, ...]
    parameters: tuple[float, ...] = ()


def depth(gates: Iterable[Gate], width: int) -> int:
    """Return the number of layers of gates. A barrier aligns its qubits and is no layer."""
    levels = [0] * width
    for gate in gates:
        level = max(levels[qubit] for qubit in gate.qubits) + (gate.name != "barrier")
        for qubit in gate.qubits:
            levels[qubit] = level
    return max(levels)
