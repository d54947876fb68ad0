"""Qiskit circuits and OpenQASM text, both as the native gates of an IBM chip.

A step is ``(wires, gates)``. On two wires it is a CZ. On one it is a run of ``rz``, ``sx`` and
``x``, each as ``(name, angle)``, of which ``sx`` and ``x`` are pulses and ``rz`` is free of noise.
"""

import re
from collections import defaultdict
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PULSE_ANGLES = {"sx": np.pi / 2, "x": np.pi}

_AXES = {"rx": X, "ry": Y, "rz": Z}
_TURNS = {
    "id": (Z, 0.0),
    "x": (X, np.pi),
    "y": (Y, np.pi),
    "z": (Z, np.pi),
    "h": ((X + Z) / np.sqrt(2), np.pi),
    "s": (Z, np.pi / 2),
    "sdg": (Z, -np.pi / 2),
    "t": (Z, np.pi / 4),
    "sx": (X, np.pi / 2),
}
_H, _SX, _X = ("h", None), ("sx", None), ("x", None)


class Program(NamedTuple):
    """The steps before and after the preparation's barrier, and the wire of each bit."""

    preparation: tuple
    measurement: tuple
    read: tuple


def turn(axis, angle):
    return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * axis


def unitary(gates):
    turns = (_TURNS[name] if angle is None else (_AXES[name], angle) for name, angle in gates)
    return reduce(lambda product, each: turn(*each) @ product, turns, np.eye(2))


@lru_cache(maxsize=1 << 16)
def merged(gates):
    """The native gates, with 0, 1 or 2 pulses, for a run of single-qubit gates."""
    matrix = unitary(gates)
    upper, lower = matrix[:, 0]
    # The run is RZ(phi) RY(theta) RZ(lam).
    theta = 2 * np.arctan2(abs(lower), abs(upper))
    phi, lam = np.angle(lower) - np.angle(upper), -np.angle(lower) - np.angle(upper)
    if theta < 1e-9:
        return (_rz(phi + lam),)
    if np.pi - theta < 1e-9:
        return _X, _rz(phi - lam + np.pi)
    if abs(theta - np.pi / 2) < 1e-9:
        return _rz(lam - np.pi / 2), _SX, _rz(phi + np.pi / 2)
    return _rz(lam), _SX, _rz(theta + np.pi), _SX, _rz(phi + np.pi)


def _rz(angle):
    # Rounding lets equal runs meet in a cache.
    return "rz", round(float(angle) % (2 * np.pi), 12)


def _steps(instructions, rewrite):
    """Gather each wire's gates into runs, which end at barriers and at two-qubit gates."""
    runs, steps, read = defaultdict(list), [], {}
    for name, wires, argument in instructions:
        if read and name != "barrier" and not read.keys().isdisjoint(wires):
            raise ValueError(f"the chip reads each qubit once and last, but {name} follows.")
        if name == "measure":
            read[wires[0]] = argument
        elif name in ("cz", "cx", "barrier"):
            if name == "cx":
                runs[wires[1]].append(_H)
            for wire in wires:
                if run := runs.pop(wire, None):
                    steps.append(((wire,), rewrite(tuple(run))))
            if name != "barrier":
                steps.append((wires, ()))
            if name == "cx":
                runs[wires[1]].append(_H)
        elif name in _TURNS or name in _AXES:
            runs[wires[0]].append((name, argument))
        else:
            raise ValueError(f"the chip has no {name}.")
    steps += [((wire,), rewrite(tuple(run))) for wire, run in runs.items()]
    return tuple(steps), tuple(sorted(read, key=read.get))


def from_qiskit(circuit, qubits):
    """Read a transpiled circuit gate by gate. Its preparation ends at the first barrier."""
    wire_on = {circuit.qubits[qubit]: wire for wire, qubit in enumerate(qubits)}
    instructions = []
    for gate in circuit.data:
        # A StatePrep begins by resetting its qubits, which is how every qubit starts anyway.
        if gate.name == "reset" and all(wire_on[gate.qubits[0]] not in i[1] for i in instructions):
            continue
        if gate.name == "measure":
            argument = circuit.find_bit(gate.clbits[0]).index
        else:
            argument = float(gate.params[0]) if gate.name == "rz" else None
        instructions.append((gate.name, tuple(wire_on[qubit] for qubit in gate.qubits), argument))
    join = [name for name, _, _ in instructions].index("barrier")
    preparation, early = _steps(instructions[:join], tuple)
    if early:
        raise ValueError("the chip cannot measure within a preparation.")
    return Program(preparation, *_steps(instructions[join:], tuple))


class QasmReader(dict):
    """Compiles OpenQASM 2 whose qubit k is ``wires[k]``, and keeps each line that it has read.

    Unlike a transpiler, it neither routes nor cancels two-qubit gates.
    """

    def __init__(self, wires):
        self._wires, self._preparations = tuple(wires), {}

    def __missing__(self, line):
        name, angle = re.match(r"(\w+)(?:\((.*)\))?", line).groups()
        wires = tuple(self._wires[int(k)] for k in re.findall(r"q\[(\d+)\]", line))
        bit = re.search(r"c\[(\d+)\]", line)
        self[line] = name, wires or self._wires, int(bit[1]) if bit else angle and float(angle)
        return self[line]

    def program(self, text):
        head, rest = text.split("barrier q;\n", 1)
        if head not in self._preparations:
            declarations = ("OPENQASM", "include", "qreg", "creg")
            lines = [line for line in head.splitlines() if not line.startswith(declarations)]
            self._preparations[head], _ = self._compiled(lines)
        return Program(self._preparations[head], *self._compiled(rest.splitlines()))

    def _compiled(self, lines):
        return _steps(map(self.__getitem__, lines), merged)
