"""Writing a circuit in a chip's native gates, with as few pulses as its structure allows.

    U = Rz(a) Rx(θ) Rz(b)

All single-qubit gates between two entangling gates or barriers are one U. Its Rz cost nothing: they
pass through diagonal gates and set the phase of the next pulse. Its Rx is no pulse, one, or two by
right angles. Each CZ is one native gate on its pair. The cost is linear in the gates.
"""

import cmath
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from math import atan2, pi, tau
from typing import Any, NamedTuple

import numpy as np

from pl_espovm._circuits.gates import Gate

_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_S_DAGGER, _IDENTITY = np.diag([1, -1j]), np.eye(2)
_AS_CZ = {
    "cz": ((), [_IDENTITY] * 2, [_IDENTITY] * 2),
    "zz": ((pi / 2,), [_IDENTITY] * 2, [_S_DAGGER] * 2),
    "xx": ((pi / 2,), [_HADAMARD] * 2, [_S_DAGGER @ _HADAMARD] * 2),
    "cnot": ((), [_IDENTITY, _HADAMARD], [_IDENTITY, _HADAMARD]),
}
"""Each entangling gate's angles, and the gates before and after it that make it a CZ."""
_DIAGONAL = ("cz", "zz")
_SAME_ANGLE = 1e-6
"""Single precision rounds a right angle by less than this."""
_DECIMALS = 14


class ChipStep(NamedTuple):
    """A ``"turn"`` of one qubit by a ``matrix``, a ``"cz"``, a ``"barrier"`` or a ``"fence"``.

    A fence keeps gates from merging, as a barrier does, but the chip is not told of it.
    """

    name: str
    qubits: tuple[int, ...]
    matrix: Any = None
    is_trained: bool = False
    """If so it takes the same pulses at every angle, so that all shifts have the same noise."""


def cnot(control: int, target: int) -> list[ChipStep]:
    """Return the steps of a CNOT."""
    hadamard = ChipStep("turn", (target,), _HADAMARD)
    return [hadamard, ChipStep("cz", (control, target)), hadamard]


@dataclass(frozen=True)
class NativeGates:
    """The gates that a chip runs as they are, by Braket's names."""

    names: frozenset[str]
    entangler: str

    @classmethod
    def among(cls, names: Collection[str]) -> "NativeGates | None":
        """Return a chip's native gates, if every circuit can be written in them."""
        known = frozenset(names)
        turns = "prx" in known or known >= {"gpi", "gpi2"} or known >= {"rx", "rz"}
        usable = [name for name in _AS_CZ if name in known and (name in _DIAGONAL or "rz" in known)]
        return cls(known, usable[0]) if turns and usable else None

    def merged(self, steps: Iterable[ChipStep]) -> list[Gate]:
        """Return the same unitary as ``rz``, one ``rx`` for each pulse, and entangling gates."""
        gates: list[Gate] = []
        waiting: dict[int, Any] = {}
        trained: set[int] = set()

        def release(qubits: Iterable[int]) -> None:
            for qubit in qubits:
                if qubit in waiting:
                    gates.extend(self._turn(qubit, waiting.pop(qubit), qubit in trained))
                    trained.discard(qubit)

        angles, before, after = _AS_CZ[self.entangler]
        for name, qubits, matrix, is_trained in steps:
            if name == "turn":
                waiting[qubits[0]] = matrix @ waiting.get(qubits[0], _IDENTITY)
                trained.update(qubits * is_trained)
            elif name == "cz":
                for qubit, turn in zip(qubits, before, strict=True):
                    waiting[qubit] = turn @ waiting.get(qubit, _IDENTITY)
                release(qubits)
                gates.append(Gate(self.entangler, qubits, angles))
                waiting.update(zip(qubits, after, strict=True))
            else:
                release(qubits)
                if name == "barrier" and name in self.names:
                    gates.append(Gate(name, qubits))
        release(list(waiting))
        return gates

    def _turn(self, qubit: int, matrix: Any, is_trained: bool) -> Iterator[Gate]:
        first, angle, last = _euler_angles(matrix)
        plain = (a for a in (0.0, pi / 2, pi) if abs(angle - a) < _SAME_ANGLE and not is_trained)
        if (snapped := next(plain, None)) is not None:
            angles = [first, snapped, last] if snapped else [first + last]
        elif "prx" in self.names:
            angles = [first, min(round(angle, _DECIMALS), pi), last]
        else:
            angles = [first + pi / 2, pi / 2, angle + pi, pi / 2, last + pi / 2]
        for k, value in enumerate(angles):
            if k % 2 or value:
                yield Gate("rx" if k % 2 else "rz", (qubit,), (value,))

    def spelled(self, gates: Iterable[Gate]) -> Iterator[Gate]:
        """Yield :meth:`merged` gates as native ones. A last Rz, which no reading sees, is lost."""
        phases: dict[int, float] = defaultdict(float)

        def catch_up(qubits: Iterable[int]) -> Iterator[Gate]:
            for qubit in qubits:
                if phase := _reduced(phases.pop(qubit, 0.0)):
                    yield Gate("rz", (qubit,), (phase,))

        for gate in gates:
            name, qubits, angles = gate
            if name == "rz":
                phases[qubits[0]] += angles[0]
            elif name == "rx" and "prx" in self.names:
                yield Gate("prx", qubits, (*angles, _reduced(-phases[qubits[0]])))
            elif name == "rx" and "gpi2" in self.names:
                pulse = "gpi" if angles[0] == pi else "gpi2"
                yield Gate(pulse, qubits, (_reduced(-phases[qubits[0]]),))
            else:
                if name not in (*_DIAGONAL, "barrier"):
                    yield from catch_up(qubits)
                yield gate

    def idle(self, qubit: int) -> list[Gate]:
        """Return native gates that do nothing, for a qubit that is read but has no other."""
        if "rz" in self.names:
            return [Gate("rz", (qubit,), (0.0,))]
        if "prx" in self.names:
            return [Gate("prx", (qubit,), (0.0, 0.0))]
        return [Gate("gpi", (qubit,), (0.0,))] * 2


def _euler_angles(matrix: Any) -> tuple[float, float, float]:
    """Return b, θ and a, with θ from 0 to π."""
    (top, right), (bottom, corner) = matrix.tolist()
    scale = cmath.sqrt(top * corner - right * bottom)
    mean, half_gap = (
        cmath.phase(entry / scale) if abs(entry) > 1e-12 else 0.0 for entry in (top, 1j * bottom)
    )
    return -mean - half_gap, 2 * atan2(abs(bottom), abs(top)), half_gap - mean


def _reduced(angle: float) -> float:
    """Return the same angle from 0 to below 2π."""
    angle %= tau
    return round(angle, _DECIMALS) if 1e-12 < angle < tau - 1e-12 else 0.0
