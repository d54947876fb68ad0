"""A small copy of a preparation, which becomes OpenQASM only when someone asks."""

import itertools
import math
import pickle
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from pl_espovm._inputs.operations import to_gates
from pl_espovm._inputs.parameters import BASIC_GATES, parameters_of
from pl_espovm._inputs.recording import unrecorded
from pl_espovm._io.qasm import preparation_qasm

_MOST_GATES = 20_000
_MOST_NUMBERS = 1024
"""In one array. A state or a matrix with more would take seconds to decompose."""
_MOST_BYTES = 1 << 22


@dataclass(frozen=True)
class KeptGates:
    """Gates as they were when they ran, though an optimiser may since have changed their arrays.

    A step is a gate's class, angles and wires, or else its pickle. No file ever holds one.
    """

    steps: tuple[Any, ...]
    wires: tuple[Hashable, ...]

    @classmethod
    def of(cls, operations: Sequence[Any], wires: tuple[Hashable, ...]) -> "KeptGates | None":
        """Copy the gates, unless they are too large or cannot be copied."""
        if len(operations) > _MOST_GATES:
            return None
        steps: list[Any] = []
        size = 0
        try:
            for op in operations:
                if type(op) in BASIC_GATES:
                    steps.append((type(op), tuple(map(float, op.data)), op.wires.labels))
                    continue
                if any(_count(array) > _MOST_NUMBERS for array in parameters_of(op)):
                    return None
                steps.append(pickle.dumps(op))
                if (size := size + len(steps[-1])) > _MOST_BYTES:
                    return None
        except Exception:  # A user's own gate may fail in any way, and must not cost the run.
            return None
        return cls(tuple(steps), wires)

    @unrecorded()
    def __call__(self) -> str | None:
        """Return the program whose qubit k is ``wires[k]``, if OpenQASM 2 can express it."""
        operations = (
            pickle.loads(step) if isinstance(step, bytes) else step[0](*step[1], wires=step[2])
            for step in self.steps
        )
        index = {wire: k for k, wire in enumerate(self.wires)}
        try:
            with warnings.catch_warnings(action="ignore"):
                gates = list(itertools.islice(to_gates(operations, index), _MOST_GATES + 1))
        except Exception:  # Nor may its decomposition keep the snapshots from being saved.
            return None
        return preparation_qasm(gates, len(index)) if len(gates) <= _MOST_GATES else None


def _count(array: Any) -> int:
    return math.prod(getattr(array, "shape", ()))
