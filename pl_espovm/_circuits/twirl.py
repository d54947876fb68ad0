"""Twirling: random Paulis that leave a circuit as it is, and make its noise Pauli noise.

Each two-qubit gate gets a random Pauli before it and the one that undoes that after it. Each qubit
gets one more before it is read, whose flip is taken off the bit again. All are merged into the
single-qubit gates (Wallman and Emerson, arXiv:1512.01098).

No Pauli can come before a qubit's first gate, so a pulse that turns too far would do so alike in
every circuit. That gate is therefore cut by a barrier, and its pulses run in a random direction.

The random choices are a hash of a circuit's name. They are part of the file format: a saved
experiment must give the same circuits, and undo the same flips, in any release.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.frame_gates import Turn, halves, merged
from pl_espovm._circuits.gates import Gate
from pl_espovm._kernels.bits import ByteArray

_PAULIS: list[tuple[Turn, ...]] = [(), (("x", ()),), (("z", ()),), (("x", ()), ("z", ()))]
"""By their number, whose low bit is X and whose high bit is Z."""


def hashed(name: str, count: int) -> ByteArray:
    """Return random bytes that depend on ``name`` alone."""
    return np.frombuffer(hashlib.shake_128(name.encode()).digest(count), np.uint8)


class Twirl(NamedTuple):
    """The Paulis of one circuit.

    Two circuits can be a *pair*: they have one ``name``, and one of them is ``opposite``. That one
    flips just the bits that the other does not, so a bias of the readings towards 0 cancels.
    """

    name: str
    opposite: bool = False

    def flips(self, width: int) -> ByteArray:
        """Return which bits it flips before they are read."""
        return ((hashed(self.name, width) & 1) ^ self.opposite).astype(np.uint8)

    def around(self, gates: Sequence[Gate], width: int) -> list[Gate]:
        """Return the twirled circuit. No gate is merged across a barrier."""
        count = width + sum(len(gate.qubits) for gate in gates)
        draws = iter((hashed(f"{self.name} {self.opposite:d}", count) & 3).tolist())
        waiting: list[tuple[Turn, ...]] = [()] * width
        turned, opening, twirled = set[int](), list[Gate](), list[Gate]()
        unopened = dict(enumerate(hashed(f"{self.name} {self.opposite:d} first", width).tolist()))

        def write(qubits: Iterable[int], before: Iterable[int], after: Iterable[int]) -> None:
            for qubit, first, second in zip(qubits, before, after, strict=True):
                turns = waiting[qubit] + _PAULIS[first]
                if qubit in unopened:
                    early, own = halves(turns, unopened.pop(qubit) % 2 == 1)
                    opening.extend(Gate(name, (qubit,), parameters) for name, parameters in early)
                else:
                    own = merged(turns)
                twirled.extend(Gate(name, (qubit,), parameters) for name, parameters in own)
                waiting[qubit] = _PAULIS[second]
                turned.discard(qubit)

        for gate in gates:
            if gate.name == "barrier":
                paulis = [next(draws) for _ in turned]
                write(sorted(turned), paulis, paulis)
                twirled.append(gate)
            elif len(gate.qubits) == 2:
                paulis = [next(draws), next(draws)]
                write(gate.qubits, paulis, _moved_past(gate.name, *paulis))
                twirled.append(gate)
            else:
                waiting[gate.qubits[0]] += ((gate.name, gate.parameters),)
                turned.add(gate.qubits[0])
        last = [flip | next(draws) & 2 for flip in self.flips(width).tolist()]
        write(range(width), last, last)
        return [*opening, Gate("barrier", tuple(range(width))), *twirled] if opening else twirled


def _moved_past(name: str, first: int, second: int) -> tuple[int, int]:
    """Return the Paulis after a CZ or a CNOT that equal these before it."""
    if name == "cz":
        return first ^ (second & 1) << 1, second ^ (first & 1) << 1
    return first ^ second & 2, second ^ first & 1
