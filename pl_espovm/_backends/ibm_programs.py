"""Transpiled circuits as IBM gets them, and what they count for in its limits and its bill."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister

from pl_espovm._circuits.chip import Instruction

_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_INSTRUCTIONS, _START_INSTRUCTIONS = 5, 50
"""What IBM's guide "Job limits" counts for each gate, and for the start of a circuit.

It gives 5 for ``cx``, ``cz`` and ``ecr``, which is also taken for the gates that it does not list.
"""


@dataclass(frozen=True, eq=False)
class Piece:
    """A transpiled circuit on a few qubits, and which physical qubits those are."""

    circuit: QuantumCircuit
    qubits: list[int]

    @cached_property
    def instructions(self) -> int:
        """How many instructions its busiest qubit takes, as IBM's limit on a job counts them."""
        load: Counter[Any] = Counter()
        for instruction in self.circuit.data:
            for qubit in instruction.qubits:
                load[qubit] += _INSTRUCTIONS.get(instruction.name, _OTHER_INSTRUCTIONS)
        return max(load.values(), default=0)


class Program(NamedTuple):
    """A preparation and a measurement, which are joined when they are sent."""

    preparation: Piece
    measurement: Piece
    chip_width: int

    @property
    def width(self) -> int:
        return self.measurement.circuit.num_clbits

    @property
    def instructions(self) -> int:
        return _START_INSTRUCTIONS + self.preparation.instructions + self.measurement.instructions

    def circuit(self) -> QuantumCircuit:
        whole = QuantumCircuit(
            QuantumRegister(self.chip_width, "q"), ClassicalRegister(self.width, "c")
        )
        for register in self.preparation.circuit.cregs:
            whole.add_register(register)
        first, bits = self.preparation, self.preparation.circuit.clbits
        whole.compose(first.circuit, first.qubits, bits, inplace=True, copy=False)
        whole.barrier(self.preparation.qubits)
        whole.compose(self.measurement.circuit, self.measurement.qubits, inplace=True, copy=False)
        return whole


class Clock:
    """Times circuits by the durations that a chip reports.

    One that it does not report counts as the longest of that name.
    """

    def __init__(self, target: Any) -> None:
        self._dt = target.dt or 0.0
        self._reported: dict[Instruction, float] = {
            (name, qubits): properties.duration
            for name, by_qubits in target.items()
            for qubits, properties in by_qubits.items()
            if getattr(properties, "duration", None) is not None
        }
        self._longest = {
            name: time for (name, _), time in sorted(self._reported.items(), key=itemgetter(1))
        }
        self._lengths: dict[Piece, float] = {}

    @property
    def knows_durations(self) -> bool:
        return bool(self._reported)

    def length(self, program: Program, resets: bool) -> float:
        """Return the seconds of one shot, with those of the reset before it if it ``resets``."""
        pieces = program.preparation, program.measurement
        for piece in pieces:
            if piece not in self._lengths:
                self._lengths[piece] = self._longest_path(piece.circuit, piece.qubits)
        reset = max(self._duration("reset", (qubit,)) for qubit in program.preparation.qubits)
        return sum(self._lengths[piece] for piece in pieces) + reset * resets

    def _duration(self, name: str, qubits: tuple[int, ...]) -> float:
        return self._reported.get((name, qubits), self._longest.get(name, 0.0))

    def _longest_path(self, circuit: Any, qubits: Sequence[int]) -> float:
        """Qiskit's ``estimate_duration`` would refuse a branch, and a duration that is missing."""
        physical = dict(zip(circuit.qubits, qubits, strict=True))
        ends = dict.fromkeys([*circuit.qubits, *circuit.clbits], 0.0)
        for step in circuit.data:
            own, bits = tuple(physical[q] for q in step.qubits), (*step.qubits, *step.clbits)
            if step.is_control_flow():
                time = max(self._longest_path(block, own) for block in step.operation.blocks)
            elif step.name == "delay":
                time = step.params[0] * (self._dt if step.operation.unit == "dt" else 1.0)
            else:
                time = self._duration(step.name, own)
            ends |= dict.fromkeys(bits, max(map(ends.__getitem__, bits), default=0.0) + time)
        return max(ends.values())


def instructions_of(circuit: Any, qubits: Sequence[int]) -> Iterator[Instruction]:
    """Yield what a circuit on the physical ``qubits`` does, conditional gates included."""
    for instruction in circuit.data:
        own = tuple(qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits)
        yield instruction.name, own
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from instructions_of(block, own)
