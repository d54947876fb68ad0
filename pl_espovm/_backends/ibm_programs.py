"""Transpiled circuits as IBM gets them, and what they count for in its limits."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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


def instructions_of(circuit: Any, qubits: Sequence[int]) -> Iterator[Instruction]:
    """Yield what a circuit on the physical ``qubits`` does, conditional gates included."""
    for instruction in circuit.data:
        own = tuple(qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits)
        yield instruction.name, own
        if instruction.is_control_flow():
            for block in instruction.operation.blocks:
                yield from instructions_of(block, own)
